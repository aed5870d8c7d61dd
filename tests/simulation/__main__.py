"""Run many seeds on all cores. With one seed, also print what the nodes log."""

import argparse
import logging
import multiprocessing
import sys
import traceback
from collections import Counter

from rich.console import Console
from rich.progress import track

from tests.simulation.world import SimulationFailure, simulate


def attempt(seed):
    try:
        world = simulate(seed)
    except SimulationFailure as failure:
        return str(failure)
    except Exception:
        return f"seed {seed}: {traceback.format_exc()}"
    return world.faults + Counter(commit=world.commits)


def main():
    parser = argparse.ArgumentParser(prog="make simulate", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    if options.seeds == 1:
        logging.basicConfig(format="%(message)s")
    seeds = range(options.first, options.first + options.seeds)
    totals, failed = Counter(), 0
    with multiprocessing.Pool() as pool:
        outcomes = pool.imap(attempt, seeds, chunksize=10)
        for outcome in track(outcomes, "Simulating", len(seeds), console=Console(stderr=True)):
            if isinstance(outcome, str):
                failed += 1
                print(outcome)
            else:
                totals += outcome
    print(", ".join(f"{count:,} x {name}" for name, count in totals.most_common()))
    print(f"{len(seeds) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
