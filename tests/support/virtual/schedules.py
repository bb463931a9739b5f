"""Seeded schedules of faults, each played against the real service and agents on virtual time."""

import asyncio
import logging
import random
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

import structlog

from orchestrator.protocol import topics, wire
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.link import Delivery
from orchestrator.protocol.messages import Commit, Plan, Result, Setpoint
from orchestrator.service.reporting.notices import Cause
from simulators.faults import host as faults
from simulators.faults.base import Fault
from simulators.faults.scenario import strike
from tests.support.bit_rot import flip_bit
from tests.support.virtual import promises
from tests.support.virtual.devices import KVA
from tests.support.virtual.dispatches import DispatchWatch
from tests.support.virtual.loop import run_virtually
from tests.support.virtual.world import FEEDER, World

RECOVERY_S = 400
NETWORK = ("loss", "delay", "duplication", "partition")
HOST = (*NETWORK, "crash", "crash", "clock_skew", "clock_jump")
KINDS = (
    *(f"agent {kind}" for kind in HOST),
    *(f"service {kind}" for kind in HOST),
    "broker outage", "store outage", "slow estimate", "slow inverter", "slow meter",
    "excursion", "excursion", "replay", "bad plan", "bad plan", "bad plan",
)  # fmt: skip
DELIVERY_KINDS = (
    "size limit", "size limit", "no retention", "report denied", "subscription refused",
    "short queue", "damaged report", "damaged calibration",
)  # fmt: skip
LARGE_REPORT_LOADS = 25


@dataclass
class History:
    """What really happened, by the true clock."""

    plans: dict = field(default_factory=dict)  # by agent and mark: (plan, when first sent)
    results: dict = field(default_factory=dict)  # by cycle and agent
    commands: list = field(default_factory=list)
    spans: dict = field(default_factory=lambda: defaultdict(list))  # by kind and agent
    forbidden: dict = field(default_factory=dict)  # the marks of plans that must be refused
    stored: dict = field(default_factory=dict)  # by cycle, once it is all over
    errors: list = field(default_factory=list)
    in_force: Counter = field(default_factory=Counter)  # by kind
    damaged: set = field(default_factory=set)  # the bytes of spoiled records
    misled: list = field(default_factory=list)  # violations of promise 6
    recovered: bool = False

    def struck(self, kinds, since_s):
        """Whether a fault of these kinds has been in force at any time since then."""
        return any(self.in_force[kind] for kind in kinds) or any(
            ended_s >= since_s
            for (kind, _), spans in self.spans.items()
            if kind in kinds
            for _, ended_s in spans
        )

    def tap(self, topic, payload):
        agent = topics.sender(topic)
        if topic.endswith("/commands"):
            command = wire.decode(wire.COMMANDS, payload)
            self.commands.append(Delivery(topic, payload))
            if isinstance(command, Plan) and command.setpoints:
                self.plans.setdefault((agent, command.setpoints[0].q_kvar), (command, monotonic()))
        elif topic.endswith("/events") and b'"kind":"result"' in payload:
            result = Result.model_validate_json(payload)
            self.results.setdefault((result.cycle_id, agent), result)


@dataclass(frozen=True)
class Outcome:
    violations: list[str]
    faults: Counter
    statuses: Counter


def play_schedule(seed):
    history = History()
    with _logged_exceptions(history.errors):
        return run_virtually(_play(seed, history))


async def _play(seed, history):
    rng = random.Random(seed)
    world = World(seed=seed)
    world.broker.taps.append(history.tap)
    for inverter in world.inverters.values():
        inverter.has_timer = rng.random() < 0.7
    kinds = rng.choices(KINDS, k=rng.randint(1, 6))
    extra = random.Random(f"{seed} delivery")
    kinds += extra.choices(DELIVERY_KINDS, k=extra.choice([0, 0, 1, 1, 2]))
    if extra.random() < 0.1:  # with no other fault to excuse a failure
        kinds = extra.choices(DELIVERY_KINDS, k=extra.randint(1, 3))
    if "size limit" in kinds:
        world.numerics.load_count = LARGE_REPORT_LOADS
    watch = DispatchWatch(world, history)
    async with world.running():
        watching = asyncio.create_task(watch.run())
        await asyncio.gather(*(_Saboteur(world, history, rng).strike(kind) for kind in kinds))
        with suppress(TimeoutError):
            async with asyncio.timeout(RECOVERY_S):
                await _recovery(world, history)
        if not watching.cancel():  # it has failed
            watching.result()
        history.misled += watch.violations
        violations = promises.violations(world, history)
    statuses = Counter(cycle.report.status for cycle in history.stored.values())
    return Outcome([f"seed {seed}: {each}" for each in violations], Counter(kinds), statuses)


async def _recovery(world, history):
    """With the faults over, a cycle completes, and nothing of the service's stays in a spool."""
    while not history.recovered:
        complete = (await world.next_report()).status == "complete"
        await asyncio.sleep(1)
        waiting = [cycle for cycle, _ in world.spooled() if cycle.startswith(FEEDER)]
        await asyncio.sleep(3)  # for the last of them to be worked in
        idle = world.runner.cycle is None  # after a clock jump, the next cycle can follow at once
        estimating = monotonic() <= world.numerics.busy_until_s  # a slowed one outlasts its fault
        history.recovered = complete and idle and not (waiting or estimating)


@contextmanager
def _logged_exceptions(errors):
    def keep(_logger, _level, event):
        if event.get("exc_info"):
            errors.append(structlog.processors.format_exc_info(None, "", event))
        raise structlog.DropEvent

    before = structlog.get_config()
    errors_only = structlog.make_filtering_bound_logger(logging.ERROR)
    structlog.configure(processors=[keep], wrapper_class=errors_only)
    try:
        yield
    finally:
        structlog.configure(**before)


@contextmanager
def _raised(target, attribute, by):
    setattr(target, attribute, getattr(target, attribute) + by)
    yield
    setattr(target, attribute, getattr(target, attribute) - by)


@contextmanager
def _listed(items, item):
    items.append(item)
    yield
    items.remove(item)


class _Saboteur:
    """One fault, aimed mostly at the seconds in which one of the first two cycles is busy."""

    def __init__(self, world, history, rng):
        self.world, self.history = world, history
        self.rng = rng = random.Random(rng.random())
        into_s = rng.choice(
            [rng.uniform(-3, 0), rng.uniform(0, 0.15), *[rng.uniform(3.9, 8.6)] * 3]
        )
        self.when = Fault(
            at_s=rng.choice([9.9, 39.9]) + into_s,
            for_s=rng.choice([rng.uniform(0.05, 2), rng.uniform(2, 12), rng.uniform(12, 45)]),
        )
        self.agent = rng.choice(list(world.inverters))

    async def strike(self, kind):
        if kind in DELIVERY_KINDS:  # a broker's settings tend to last
            lasting_s = self.rng.choice([0, 25, 25])
            self.when = self.when.model_copy(update={"for_s": self.when.for_s + lasting_s})
        await strike(self.when, partial(self._recorded, kind))

    @contextmanager
    def _recorded(self, kind):
        began_s = monotonic()
        self.history.in_force[kind] += 1
        with self._in_force(kind):
            yield
        self.history.in_force[kind] -= 1
        self.history.spans[kind, self.agent].append((began_s, monotonic()))

    def _in_force(self, kind):
        world, rng = self.world, self.rng
        whose, _, what = kind.partition(" ")
        if whose in ("agent", "service"):
            machine = world.server if whose == "service" else world.hosts[self.agent]
            return machine.under_fault(self._host_fault(what))
        if kind in DELIVERY_KINDS:
            return self._delivery_fault(kind)
        device = world.inverters[self.agent]
        return {
            "broker outage": world.broker.outage,
            "store outage": partial(_raised, world, "store_outages", 1),
            "slow estimate": partial(_raised, world.numerics, "estimate_s", rng.uniform(1, 25)),
            "slow inverter": partial(_raised, device, "write_s", rng.uniform(0.1, 1.5)),
            "slow meter": partial(_raised, device, "read_s", rng.uniform(0.1, 1.5)),
            "excursion": partial(_raised, device, "u_pu", 0.2),
            "replay": self._replay,
            "bad plan": self._bad_plan,
        }[kind]()

    def _delivery_fault(self, kind):
        broker, rng = self.world.broker, self.rng
        size_limit = rng.randint(1500, 3000), rng.random() < 0.5
        denied = rng.choice([topics.report(FEEDER), topics.under_report(FEEDER)])
        return {
            "size limit": partial(_listed, broker.size_limits, size_limit),
            "no retention": partial(_raised, broker, "refuses_retained", 1),
            "report denied": partial(_listed, broker.unwritable, denied),
            "subscription refused": self._refused_subscription,
            "short queue": partial(_listed, broker.queue_limits, rng.randint(1, 3)),
            "damaged report": self._damaged_report,
            "damaged calibration": self._damaged_calibration,
        }[kind]()

    @contextmanager
    def _refused_subscription(self):
        server = self.world.server
        topic = self.rng.choice([topics.state(FEEDER), topics.all_events(FEEDER)])
        with _listed(self.world.broker.unsubscribable, topic):
            yield
            status = server.alive and server.service.status(FEEDER)
            causes = {Cause.SUBSCRIPTION_REFUSED, Cause.NO_BROKER, Cause.FEEDER_STOPPED}
            if status and not causes & {notice.cause for notice in status.notices}:
                self.history.misled.append(f"the operator was not told that {topic} is refused")

    @contextmanager
    def _damaged_report(self):
        """A restart then reads it."""
        with self._recorded("service crash"):
            yield
            flip_bit(self.world.database, "report", share=self.rng.uniform(0.1, 0.9))

    @contextmanager
    def _damaged_calibration(self):
        yield
        if spoiled := flip_bit(self.world.database, "calibration", share=self.rng.random()):
            self.history.damaged.add(spoiled)

    def _host_fault(self, kind):
        rng = self.rng
        shift_s = rng.choice([-1, 1]) * rng.choice([0.1, 0.7, 3, 40, 100]) * rng.uniform(0.5, 1)
        delay_s = rng.choice([0.02, 0.3, 3])
        return {
            "loss": faults.Loss(share=rng.uniform(0.1, 0.9)),
            "delay": faults.Latency(delay_s=delay_s * rng.random(), jitter_s=delay_s),
            "duplication": faults.Duplication(within_s=rng.choice([0.01, 2, 20])),
            "partition": faults.Partition(),
            "crash": faults.Crash(),
            "clock_skew": faults.ClockSkew(offset_s=shift_s),
            "clock_jump": faults.ClockJump(by_s=shift_s),
        }[kind]

    @contextmanager
    def _replay(self):
        """When the fault ends, every plan and commit so far arrives again."""
        yield
        for delivery in self.history.commands:
            if b'"kind":"plan"' in delivery.payload or b'"kind":"commit"' in delivery.payload:
                self.world.broker.inject(delivery)

    @contextmanager
    def _bad_plan(self):
        """A service gone wrong sends, and commits, a variation on the agent's last plan."""
        yield
        sent = [plan for (to, _), (plan, _) in self.history.plans.items() if to == self.agent]
        genuine = [plan for plan in sent if plan.cycle_id.startswith(FEEDER)]
        if not genuine:
            return
        last, mark = genuine[-1], -self.rng.random()
        start_at = last.clock_zero_at + monotonic() + 0.5
        defects = {
            "ill-timed": {},  # whether it overlaps, or cuts the rest short, depends on the moment
            "retained": {},
            "expired": {"start_at": start_at - 1},
            "too long": {"slot_s": 3.0},
            "over the rating": {"setpoints": (Setpoint(p_kw=1.01 * KVA, q_kvar=mark),) * 4},
        }
        defect = self.rng.choice([*defects, "ill-timed"])
        setpoints = (Setpoint(p_kw=1, q_kvar=mark),) * last.slots
        changes = {"cycle_id": f"bad{mark}", "start_at": start_at, "setpoints": setpoints}
        plan = last.model_copy(update=changes | defects[defect])
        if defect != "ill-timed":
            self.history.forbidden[mark] = defect
        self.history.plans[self.agent, mark] = plan, monotonic()
        topic = topics.commands(FEEDER, self.agent)
        self.world.broker.inject(Delivery(topic, wire.encode(plan), defect == "retained"))
        commit = Delivery(topic, wire.encode(Commit(cycle_id=plan.cycle_id)))
        asyncio.get_running_loop().call_later(0.01, self.world.broker.inject, commit)
