"""Seeded fault schedules against the real service and agents, on virtual time.

python -m benchmarks.fault_schedules [--schedules 10000] [--first 0]
python -m benchmarks.fault_schedules --safeguards
"""

import argparse
import gc
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.support.virtual.safeguards import SAFEGUARDS
from tests.support.virtual.schedules import play_schedule

PROGRESS_EVERY = 500


def play_all(seeds: range) -> bool:
    faults: Counter[str] = Counter()
    statuses: Counter[str] = Counter()
    violations = 0
    with ProcessPoolExecutor(initializer=gc.freeze) as pool:
        for played, outcome in enumerate(pool.map(play_schedule, seeds, chunksize=25), start=1):
            faults += outcome.faults
            statuses += outcome.statuses
            violations += len(outcome.violations)
            for violation in outcome.violations:
                print(violation)
            if played % PROGRESS_EVERY == 0:
                print(f"{played} played, {violations} violations", file=sys.stderr)
    print(f"{len(seeds)} schedules, {violations} violations")
    print(f"{faults.total()} faults: {dict(faults.most_common())}")
    print(f"{statuses.total()} cycles: {dict(statuses.most_common())}")
    return not violations


def remove_each_safeguard(seeds: range) -> bool:
    caught = 0
    for safeguard in SAFEGUARDS:
        violation = safeguard.first_violation(seeds)
        caught += violation is not None
        print(f"without {safeguard.name}: {violation or 'NOT NOTICED'}")
    print(f"{caught} of {len(SAFEGUARDS)} removals noticed")
    return caught == len(SAFEGUARDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--safeguards", action="store_true", help="remove each one in turn")
    options = parser.parse_args()
    run = remove_each_safeguard if options.safeguards else play_all
    sys.exit(not run(range(options.first, options.first + options.schedules)))


if __name__ == "__main__":
    main()
