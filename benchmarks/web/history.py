"""List and history requests with a year of cycles stored, against a tenth of that.

The cycles are copies of one simulated cycle of the 33-bus feeder, with every hundredth skipped.
Both stores are served at once and asked in turn, so that they meet the same machine.

    python -m benchmarks.web.history [--cycles N]
"""

import argparse
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from orchestrator.logs import configure_logging
from tests.support.stored import NOON, PERIOD, bare_cycle, example, moved, store
from tests.support.web import open_database, served_in_a_thread

YEAR = 26_280
REPEATS = 41
MOST_RATIO = 2.0


def fill(folder, count):
    campaign, report = example()
    reports = (
        moved(report, NOON - n * PERIOD)
        if n % 100
        else bare_cycle(campaign.name, NOON - n * PERIOD)
        for n in reversed(range(count))
    )
    with open_database(folder) as database:
        store(database, campaign, reports)


def requests(count):
    feeder = example()[0].name
    history, far_back = f"/feeders/{feeder}/history", (NOON - count // 2 * PERIOD).isoformat()
    return {
        "newest 50 cycles": ("/cycles", {}),
        "50 cycles, halfway back": ("/cycles", {"feeder": feeder, "until": far_back}),
        "20 skipped cycles": ("/cycles", {"status": "skipped", "limit": 20}),
        "failed cycles (none)": ("/cycles", {"feeder": feeder, "status": "failed"}),
        "a week of one load": (history, {"bus": "24"}),
        "the same, halfway back": (history, {"bus": "24", "until": far_back}),
        "a week of the total": (history, {}),
        "feeders": ("/feeders", {}),
        "latest loads": (f"/feeders/{feeder}/loads", {}),
    }


def took_ms(client, path, parameters):
    began = time.perf_counter()
    client.get(path, params=parameters).raise_for_status()
    return 1000 * (time.perf_counter() - began)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=YEAR)
    most = parser.parse_args().cycles
    configure_logging("error")
    with ExitStack() as stack:
        clients = {}
        for count in (most // 10, most):
            folder = Path(stack.enter_context(TemporaryDirectory()))
            fill(folder, count)
            print(f"{count} cycles: {sum(f.stat().st_size for f in folder.iterdir()) >> 20} MiB")
            url = stack.enter_context(served_in_a_thread(folder)).url
            client = httpx.Client(base_url=f"{url}/api/v1", trust_env=False, timeout=60)
            clients[count] = stack.enter_context(client)
        print(f"{'median ms':<26}{most // 10:>8}{most:>8}{'ratio':>8}")
        ratios = []
        for name in requests(most):
            turns = [
                [took_ms(client, *requests(count)[name]) for count, client in clients.items()]
                for _ in range(REPEATS)
            ]
            small, large = map(statistics.median, zip(*turns, strict=True))
            ratios.append(large / small)
            print(f"{name:<26}{small:>8.1f}{large:>8.1f}{ratios[-1]:>8.2f}")
    sys.exit(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    main()
