"""Faults to inject into a simulated cycle, each with the finding that should name it.

A fault takes a plant, the probes and a random generator, and gives the record and the finding's
kind and subject.
"""

from dataclasses import replace

FIELDS = ("u_pu", "theta_deg", "p_kw", "q_kvar")


def _pick(rng, items):
    items = list(items)
    return items[rng.integers(len(items))]


def _rewritten(record, bus, change):
    readings = [change(r) if r.bus == bus else r for r in record.readings]
    return replace(record, readings=readings)


def stuck_sensor(plant, probes, rng):
    record, device = plant.probe(probes), _pick(rng, plant.campaign.inverters)
    fields = _pick(rng, [FIELDS[:1], FIELDS[2:], FIELDS])
    first = {r.phase: r for r in record.readings if r.bus == device.bus and r.slot == 1}

    def freeze(reading):
        return replace(reading, **{name: getattr(first[reading.phase], name) for name in fields})

    return _rewritten(record, device.bus, freeze), ("sensor", device.id)


def wild_sensor(plant, probes, rng):
    """One value, off by 10 to 10,000 times its noise."""
    record, device = plant.probe(probes), _pick(rng, plant.campaign.devices)
    victim = _pick(rng, (r for r in record.readings if r.bus == device.bus))
    name = _pick(rng, (name for name in FIELDS if getattr(victim, name) is not None))
    doubt = plant.campaign.uncertainty
    noise = {"u_pu": doubt.u_noise_pu, "theta_deg": doubt.theta_noise_deg}
    error = noise.get(name, doubt.power_noise_kw) * 10 ** rng.uniform(1, 4) * _pick(rng, [-1, 1])
    wild = replace(victim, **{name: getattr(victim, name) + error})
    return _rewritten(record, device.bus, lambda r: wild if r is victim else r), (
        "sensor",
        device.id,
    )


def wrong_sign(plant, probes, rng):
    record, device = plant.probe(probes), _pick(rng, plant.campaign.devices)

    def reverse(reading):
        return replace(reading, p_kw=-reading.p_kw, q_kvar=-reading.q_kvar)

    return _rewritten(record, device.bus, reverse), ("sensor", device.id)


def swapped_phases(plant, probes, rng):
    phases = plant.campaign.grid.phase_nodes
    device = _pick(rng, (each for each in plant.campaign.devices if len(phases[each.bus]) > 1))
    one, other = map(str, rng.choice(list(phases[device.bus]), 2, replace=False))

    def swap(reading):
        return replace(reading, phase={one: other, other: one}.get(reading.phase, reading.phase))

    return _rewritten(plant.probe(probes), device.bus, swap), ("phase", device.id)


def _from_some_slot(plant, probes, rng, change):
    slot = int(rng.integers(2, len(probes) + 1))
    odd_one = 1 if slot == 2 else slot
    return plant.probe(probes, before_slot={slot: change}), ("slot", str(odd_one))


def _load_change(plant, rng):
    metered = {device.bus for device in plant.campaign.devices}
    load = _pick(rng, (load for load in plant.campaign.grid.loads if load.bus not in metered))
    return load.bus, complex(load.p_kw, load.q_kvar) * rng.uniform(0.1, 1)


def load_step(plant, probes, rng):
    bus, change_kva = _load_change(plant, rng)
    return _from_some_slot(plant, probes, rng, lambda: plant.step_load(bus, change_kva))


def load_blip(plant, probes, rng):
    """A load that is higher in one slot only."""
    bus, change_kva = _load_change(plant, rng)
    slot = int(rng.integers(2, len(probes)))
    steps = {
        slot: lambda: plant.step_load(bus, change_kva),
        slot + 1: lambda: plant.step_load(bus, -change_kva),
    }
    return plant.probe(probes, before_slot=steps), ("slot", str(slot))


def tap_change(plant, probes, rng):
    unit = _pick(rng, (u for u in plant.campaign.grid.transformers if u.tap and u.tap.automatic))

    def step_down():
        plant.network.set_tap(unit.name, plant.network.state().taps[unit.name] - unit.tap.step)

    return _from_some_slot(plant, probes, rng, step_down)


def capacitor_switch(plant, probes, rng):
    name = _pick(rng, plant.campaign.grid.shunts).name
    return _from_some_slot(plant, probes, rng, lambda: plant.network.set_capacitor(name, False))


def wrong_switch(plant, probes, rng):
    name = _pick(rng, (line for line in plant.campaign.grid.lines if not line.closed)).name
    plant.network.set_switch(name, True)
    return plant.probe(probes), ("switch", name)


def wrong_line(plant, probes, rng):
    """A line between two devices, with two to three times its impedance."""
    feeder, metered = plant.campaign.grid, {device.bus for device in plant.campaign.devices}
    line = _pick(
        rng,
        (
            line
            for line in feeder.lines
            if line.closed
            and not line.is_switch
            and all(feeder.nodes[node].bus in metered for node in line.nodes)
        ),
    )
    plant.network.scale_line(line.name, *[rng.uniform(2, 3)] * 2)
    return plant.probe(probes), ("line", line.name)
