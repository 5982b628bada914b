"""Look for slow corners: every kind of term, in every family, with every prediction and plot.

    python benchmarks/sweep.py
    python benchmarks/sweep.py --families hazard cox --terms smooth gamma --outputs prediction

Each step is timed at two sizes, in seconds of CPU on one thread. It is SLOW if it takes over ten
times as long as the same step of the family's plain model, and STEEP if it grows half as fast again
as its rows. What a model refuses is left out. The whole sweep takes about an hour; `--outputs` with
no names times the fits alone.
"""

import argparse
import gc
import inspect
import logging
import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
from _measuring import machine, print_row
from _sweep_cases import (
    FAMILIES,
    NEIGHBORS,  # noqa: F401, as a formula names it
    ONLY_IN,
    OUTPUTS,
    TERMS,
    Family,
    Fitted,
    Term,
    draw_doses,
    draw_rows,
)

import smsurv
from smsurv.solver._workers import serial_blas

GROWTH = 4
MOST_TIMES_PLAIN = 10
MOST_GROWTH = 1.5 * GROWTH
# A step that is quicker than this is no corner, however it compares.
NEGLIGIBLE_SECONDS = 0.1


class OutOfTime(BaseException):
    """Not an `Exception`, so that nothing in the package can catch it."""


def _give_up(*_: object) -> None:
    raise OutOfTime


def cpu_seconds(step: Callable[[], Any], limit: float) -> tuple[float | None, Any]:
    """The time of a step and its result. The time is None if refused, and infinite if too long."""
    gc.collect()
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began = time.thread_time()
    try:
        result = step()
        return time.thread_time() - began, result
    except (ValueError, NotImplementedError) as refusal:
        logging.info("refused: %s", refusal)
        return None, None
    except OutOfTime:
        return math.inf, None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        plt.close("all")


def fit(family: Family, term: Term, rows: Any, options: dict) -> Any:
    formula = f"{family.cohort.left} ~ {term.right_side(family)}"
    res = getattr(smsurv, family.model).from_formula(formula, rows, **options).fit(n_jobs=1)
    str(res.summary())
    return res


def time_steps(
    family: Family, term: Term, subjects: int, outputs: Sequence[str], limit: float
) -> Iterator[tuple[str, float]]:
    """The seconds of the fit, and then of each output that it gives."""
    size = round(family.share * subjects)
    rows = draw_rows(family.cohort, size)
    doses = {"exposures": draw_doses(size)} if term.has_doses else {}
    build = getattr(smsurv, family.model).from_formula
    if not set(doses) <= set(inspect.signature(build).parameters):
        return
    options = {**family.options, **doses}
    seconds, res = cpu_seconds(partial(fit, family, term, rows, options), limit)
    if seconds is not None:
        yield "fit", seconds
    if res is None:
        return
    request = {**family.request, "frailty": term.frailty, **doses}
    fitted = Fitted(res, rows, rows.drop_duplicates("id"), request)
    for name in outputs:
        if isinstance(res, ONLY_IN.get(name, smsurv.SurvivalResults)):
            seconds, _ = cpu_seconds(partial(OUTPUTS[name], fitted), limit)
            if seconds is not None:
                yield name, seconds


def print_step(label: str, small: float, large: float, plain: float) -> None:
    """One line of the table. `plain` is the plain model's time at the larger size."""
    if math.isinf(small) or math.isinf(large):
        print_row(label, f"{small:.3f}", f"{large:.3f}", "", "", "OVER LIMIT")
        return
    verdicts = []
    if large > max(MOST_TIMES_PLAIN * plain, NEGLIGIBLE_SECONDS):
        verdicts.append("SLOW")
    if large > max(MOST_GROWTH * small, NEGLIGIBLE_SECONDS):
        verdicts.append("STEEP")
    ratios = [f"{large / small:.1f}", f"{large / plain:.1f}"]
    print_row(label, f"{small:.3f}", f"{large:.3f}", *ratios, " ".join(verdicts))


def sweep_family(name: str, options: argparse.Namespace) -> None:
    family = FAMILIES[name]
    steps = partial(time_steps, family, outputs=options.outputs, limit=options.limit)
    # The first calls import modules and fill caches.
    dict(steps(TERMS["plain"], options.subjects))
    plain: dict[str, float] = {}
    for term_name in dict.fromkeys(["plain", *options.terms]):
        term = TERMS[term_name]
        small = dict(steps(term, options.subjects))
        large = dict(steps(term, GROWTH * options.subjects))
        plain = plain or large
        for step in small:
            if step in large:
                label = f"{name} {term_name} {step}"
                print_step(label, small[step], large[step], plain.get(step, math.nan))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for option, table in {"families": FAMILIES, "terms": TERMS, "outputs": OUTPUTS}.items():
        parser.add_argument(f"--{option}", nargs="*", choices=table, default=list(table))
    parser.add_argument("--subjects", type=int, default=2000, help="at the smaller size")
    parser.add_argument("--limit", type=float, default=60, help="the most seconds of a step")
    parser.add_argument("--refusals", action="store_true", help="print why steps are left out")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO if options.refusals else logging.WARNING)

    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    # The collector then need not look through the imported modules before every step.
    gc.freeze()
    print(machine())
    print_row("family, term and step", "small, s", "large, s", "growth", "to plain")
    with serial_blas:
        for name in options.families:
            sweep_family(name, options)


if __name__ == "__main__":
    main()
