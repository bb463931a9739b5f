"""The outlook for the next hour's mean load, beside two forecasts that need no gridprobe."""

import json
from datetime import timedelta

import numpy as np

from benchmarks.dispatch.recording import filed_plant, make_trial


def outlook_table(name, campaign, recording):
    """RMS errors: of each unmetered bus over its size, and of the feeder's total."""
    truth = json.loads((recording.folder / "truth.json").read_text())
    buses, errors_kw, inside = truth["buses"], [], []
    to_buses = np.equal.outer([load.bus for load in filed_plant(name).loads], buses)
    moments_kw = np.array([moment.loads_kva.real for moment in recording.moments])
    metered_kw = np.column_stack([recording.hourly_kw @ to_buses, recording.hourly_kw.sum(axis=1)])
    # The trial's meters give each load at its rated voltage. It draws more at a higher one.
    drawn = np.sum([x["p_kw"] for x in truth["cycles"]]) / (moments_kw @ to_buses).sum()
    for hour, known in recording.known.items():
        row, start = make_trial.HISTORY_H + hour + 1, known.time.replace(minute=0)
        outlook = known.period(campaign, start + timedelta(hours=1)).outlook()
        ahead, last = ({x.bus: x for x in y.loads} for y in (outlook, known.last.estimate))
        said, true_kw = [*(ahead[bus] for bus in buses), outlook.total], drawn * metered_kw[row]
        held_kw = [*(last[bus].p_kw for bus in buses), drawn * moments_kw[hour].sum()]
        usual_kw = metered_kw[(row - 24 * np.arange(1, 15)[:, None] + [-1, 0, 1]).ravel()].mean(0)
        errors_kw.append([[x.p_kw for x in said], held_kw, usual_kw, drawn * usual_kw] - true_kw)
        inside.append([x.p_low_kw <= y <= x.p_high_kw for x, y in zip(said, true_kw, strict=True)])
    size_kw = drawn * metered_kw.mean(axis=0)
    size_kw = np.maximum(size_kw, 0.1 * size_kw[:-1].mean())
    squares, inside = (np.array(errors_kw) / size_kw) ** 2, np.array(inside)
    print(f"\n{name}: the loads draw {drawn:.3f} times what their meters say")
    print("| | Outlook | Last estimate held | Usual | Usual, times that | In the 95% interval |")
    for subject, part in (("Each unmetered load", slice(-1)), ("The total", slice(-1, None))):
        errors = " | ".join(f"{x:.1%}" for x in np.sqrt(squares[:, :, part].mean(axis=(0, 2))))
        print(f"| {subject} | {errors} | {inside[:, part].mean():.1%} |", flush=True)
