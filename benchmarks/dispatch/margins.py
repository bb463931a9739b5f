"""Where the margin goes: what the envelopes would let through if one cause were certain.

Such envelopes would not be safe. They only show what the cause costs.
"""

from dataclasses import replace
from unittest.mock import patch

from orchestrator.probing.dispatch import period, scenarios
from orchestrator.probing.dispatch.controls import Controls
from orchestrator.probing.dispatch.loads import loads_ahead

EVERY_H = 5
CASES = {
    "Nothing": (),
    "All that is measured: source, taps, bands and impedances": ("measured",),
    "The source's change": ("source",),
    "The loads": ("loads",),
}


def margin_table(campaign, recording, perfect_kw):
    hours = list(recording.known)[::EVERY_H]
    print(f"\n| Taken as certain, in {len(hours)} hours | Of perfect |")
    for case, certain in CASES.items():
        with (
            patch.object(scenarios, "Controls", _controls(certain)),
            patch.object(period, "loads_ahead", _loads(certain)),
        ):
            guidances = [recording.known[hour].period(campaign).guidance() for hour in hours]
        export_kw = sum(x.export_kw for guidance in guidances for x in guidance.envelopes)
        print(f"| {case} | {export_kw / sum(perfect_kw[hour] for hour in hours):.0%} |", flush=True)


def _controls(certain):
    def controls(*arguments):
        found = Controls(*arguments)
        found.source_change *= "source" not in certain
        if "measured" in certain:
            found.source_error, found.relay_errors = 0 * found.source_error, 0 * found.relay_errors
            found.bias_sigma_pu = 0.0
            found.bands = [
                replace(x, centres_pu=0 * x.centres_pu + x.centre_pu(0.5), chance_of_holding=1)
                for x in found.bands
            ]
        return found

    return controls


def _loads(certain):
    def loads(situation):
        found = loads_ahead(situation)
        return replace(
            found,
            load_errors_kva=found.load_errors_kva * ("loads" not in certain),
            impedance_errors=found.impedance_errors * ("measured" not in certain),
        )

    return loads
