"""Cross every model with its features and outputs, and check what must hold of any fit.

    python benchmarks/crossed.py --cases 3000 --jobs 4
    python benchmarks/crossed.py --first 17 --cases 1

The generator is in tests/crossed. This prints each case that fails as soon as it does, running
totals, and at the end a table of counts. It exits with 1 if any case failed, or if over 1% of them
warned that a smooth misses the data, as a few must by chance.
"""

import argparse
import faulthandler
import itertools
import signal
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from joblib import Parallel, delayed

# First on the path, since this script has the name of the generator's package.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from crossed.cases import Finding, draw_case, draw_variant
from every_model import CROSSED, EXAMPLES

VERDICTS = ("wrong", "crash", "hang", "warning", "refused", "misfit")
LARGEST_MISFIT_SHARE = 0.01
CASES_BETWEEN_TOTALS = 50
# A loop in compiled code never sees the signal. After this many times the limit, on the wall
# clock, the process prints where it is and ends.
PATIENCE = 20


class OutOfTime(BaseException):
    """Not an Exception, so that nothing on its way catches it."""


class Outcome(NamedTuple):
    variant: str
    checks: int
    verdicts: set[str]
    failed: bool
    report: str
    seconds: float


def interrupt(signal_number, frame):
    raise OutOfTime


def run_case(number: int, limit: float) -> Outcome:
    """Run one case, for at most `limit` seconds of CPU."""
    case = draw_case(number, CROSSED)
    started = time.process_time()
    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, limit)
    faulthandler.dump_traceback_later(PATIENCE * limit, exit=True)
    try:
        findings = case.run()
    except OutOfTime:
        findings = [Finding("hang", "the case", f"It took over {limit:g} s of CPU.")]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        faulthandler.cancel_dump_traceback_later()
    return Outcome(
        variant=case.variant.label,
        checks=len(case.checks),
        verdicts={finding.verdict for finding in findings},
        failed=any(finding.is_failure for finding in findings),
        report=case.report(findings),
        seconds=time.process_time() - started,
    )


def case_numbers(first: int, cases: int, model: str | None) -> list[int]:
    """The numbers from `first` on, skipping those of other models."""
    numbers = (
        number
        for number in itertools.count(first)
        if model is None or draw_variant(number, CROSSED).model == model
    )
    return list(itertools.islice(numbers, cases))


def count_outcomes(outcomes: list[Outcome]) -> pd.DataFrame:
    """For each variant, its cases and checks, the cases with each verdict, and the CPU time."""
    records = []
    for outcome in outcomes:
        record = {"variant": outcome.variant, "cases": 1, "checks": outcome.checks}
        record |= {verdict: int(verdict in outcome.verdicts) for verdict in VERDICTS}
        records.append({**record, "seconds": outcome.seconds})
    counts = pd.DataFrame(records).groupby("variant").sum()
    counts.loc["all"] = counts.sum()
    return counts.round().astype(int)


def misfit_share(outcomes: list[Outcome]) -> float:
    return sum("misfit" in outcome.verdicts for outcome in outcomes) / len(outcomes)


def totals(outcomes: list[Outcome]) -> str:
    failures = sum(outcome.failed for outcome in outcomes)
    seconds = sum(outcome.seconds for outcome in outcomes)
    return (
        f"{len(outcomes)} cases: {failures} failed, {misfit_share(outcomes):.1%} warned of a "
        f"misfit, {seconds / len(outcomes):.2f} s of CPU per case"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=3000, help="how many cases to run")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to use")
    parser.add_argument("--model", choices=list(EXAMPLES), help="run the cases of this class only")
    parser.add_argument("--limit", type=float, default=60, help="seconds of CPU allowed per case")
    arguments = parser.parse_args()

    numbers = case_numbers(arguments.first, arguments.cases, arguments.model)
    tasks = (delayed(run_case)(number, arguments.limit) for number in numbers)
    outcomes = []
    for outcome in Parallel(arguments.jobs, return_as="generator_unordered", batch_size=1)(tasks):
        outcomes.append(outcome)
        if outcome.failed:
            print(outcome.report, end="\n\n", flush=True)
        if len(outcomes) % CASES_BETWEEN_TOTALS == 0:
            print(totals(outcomes), flush=True)
    print(count_outcomes(outcomes).to_string())
    print(totals(outcomes))
    any_failed = any(outcome.failed for outcome in outcomes)
    return int(any_failed or misfit_share(outcomes) > LARGEST_MISFIT_SHARE)


if __name__ == "__main__":
    sys.exit(main())
