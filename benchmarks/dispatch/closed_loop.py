"""Every inverter goes to its envelope in OpenDSS, under the loads and source at the period's end.

WORK keeps each trial and what was learned from it, which takes most of the time.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.dispatch.judge import SHARING, Judge, taps_of
from benchmarks.dispatch.margins import margin_table
from benchmarks.dispatch.outlook import outlook_table
from benchmarks.dispatch.recording import DRAWS, Moment, filed_plant, recorded, true_plant
from orchestrator import load_campaign

# kW of PV on each phase of an inverter, and the voltage band of the feeder's country.
STUDIES = {"european-lv": (12.0, 0.94, 1.10), "iowa": (20.0, 0.95, 1.05)}
PERFECT = "Perfect knowledge"


def with_large_pv(campaign, name, sharing="equal"):
    kw, u_min_pu, u_max_pu = STUDIES[name]
    inverters = tuple(
        x.model_copy(update={"kind": "pv", "kva": kw * len(campaign.phases_of(x))})
        for x in campaign.inverters
    )
    limits = campaign.limits.model_copy(update={"u_min_pu": u_min_pu, "u_max_pu": u_max_pu})
    rules = campaign.envelopes.model_copy(update={"sharing": sharing})
    return campaign.model_copy(
        update={"inverters": inverters, "limits": limits, "envelopes": rules}
    )


def rivals(name, campaign, moments):
    """The fixed limit and load allocation, each as a function from the hour to the exports."""
    plant = filed_plant(name)
    taps, filed_kva = taps_of(plant), np.array([load.filed_kva for load in plant.loads])
    filed = Judge(plant, campaign, moments[0])
    filed.go_to(Moment(0 * filed_kva + 1e-6, 1.01), taps)
    fixed_kw = filed.rated_kw * (filed.envelopes("equal") / filed.rated_kw).min()

    def allocated(hour):
        last = moments[hour]
        share = last.loads_kva.real.sum() / filed_kva.real.sum()
        filed.go_to(Moment(share * filed_kva, last.source), last.taps)
        return filed.envelopes(campaign.envelopes.sharing)

    return {"A fixed limit": lambda _: fixed_kw, "The feeder file, with load allocation": allocated}


def envelope_table(name, draw, campaign, probed, unprobed):
    """Prints it, and returns the kW that perfect knowledge lets through in each hour."""
    moments, sharing = probed.moments, campaign.envelopes.sharing
    truth, guidance_s = Judge(true_plant(name, draw), campaign, moments[0]), []

    def ours(recording, hour):
        period, began = recording.known[hour].period(campaign), time.process_time()
        guidance = period.guidance()
        guidance_s.append(time.process_time() - began)
        assert guidance.envelopes, guidance.guidance_problem
        return np.array([envelope.export_kw for envelope in guidance.envelopes])

    methods = rivals(name, campaign, moments) | {
        "gridprobe without probes": lambda hour: ours(unprobed, hour),
        "gridprobe": lambda hour: ours(probed, hour),
        PERFECT: lambda _: truth.envelopes(sharing),
    }
    rows = {method: [] for method in methods}
    for hour in probed.known:
        truth.go_to(moments[hour + 1], moments[hour].taps)
        for method, envelopes in methods.items():
            export_kw = envelopes(hour)
            rows[method].append([export_kw.sum(), *(x.max() for x in truth.excess(export_kw))])

    perfect_kw = np.array(rows[PERFECT])[:, 0]
    print(
        f"\n{name}, draw {draw}, {sharing} sharing: {len(probed.known)} hours, "
        f"{truth.rated_kw.sum():.0f} kW of PV, guidance in {np.mean(guidance_s):.2f} CPU s"
    )
    print(
        "| Envelopes from | MWh | Of perfect | Hours broken: all export | any do | Worst excess |"
    )
    for method, table in rows.items():
        export_kw, together, worst = np.transpose(table)
        print(
            f"| {method} | {export_kw.sum() / 1e3:.1f} | {export_kw.sum() / perfect_kw.sum():.0%} "
            f"| {(together > 0).sum()} | {(worst > 0).sum()} | {max(worst.max(), 0):.4f} |",
            flush=True,
        )
    return dict(zip(probed.known, perfect_kw, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("trials", nargs="*", default=list(STUDIES))
    parser.add_argument("--draw", type=int, default=0, choices=range(len(DRAWS)))
    parser.add_argument("--sharing", choices=SHARING, default="equal")
    parser.add_argument("--margins", action="store_true", help="also split the margin by cause")
    given = parser.parse_args()
    for name in given.trials:
        probed, unprobed = (
            recorded(name, given.work, given.draw, probing=x) for x in (True, False)
        )
        campaign = load_campaign(probed.folder / "campaign.yaml")
        outlook_table(name, campaign, probed)
        campaign = with_large_pv(campaign, name, given.sharing)
        perfect_kw = envelope_table(name, given.draw, campaign, probed, unprobed)
        if given.margins:
            margin_table(campaign, probed, perfect_kw)


if __name__ == "__main__":
    main()
