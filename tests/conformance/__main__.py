"""Scores perdure on public test suites. A suite is a module with `PART` and `score(path)`."""

import argparse
import sys

from tests.conformance import betsy, betsy_rejections, feel, playbooks, real_files
from tests.support import corpus

SUITES = {
    "feel": feel,
    "betsy": betsy,
    "betsy-rejections": betsy_rejections,
    "bpmn": real_files,
    "playbooks": playbooks,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.conformance", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of: {', '.join(SUITES)}")
    parser.add_argument("--failures", action="store_true", help="list the cases that fail")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    passed = True
    for name in options.suites or SUITES:
        try:
            scores = SUITES[name].score(corpus.find(SUITES[name].PART))
        except corpus.CorpusMissing as missing:
            print(f"{name}: {missing}", file=sys.stderr)
            passed = False
            continue
        print(name, *scores, sep="\n  ")
        if options.failures:
            for failure in dict.fromkeys(it for score in scores for it in score.failures):
                print(f"  {failure}")
        passed &= all(score.meets_bar for score in scores)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
