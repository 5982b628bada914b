"""Time and memory of Fine-Gray and Ghosh-Lin on 200,000 subjects, beside a Cox fit of their rows.

Run ``python benchmarks/risk_sets.py``. It prints a table in reStructuredText, and fails if a model
takes more than 5 times its Cox fit, or 1 GB. Each runs in a process of its own, and is timed from
the frame to the summary, as the best of some repeats. Peak memory is that of the whole process,
with the imports and the data.
"""

import argparse
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from _measuring import in_new_process, peak_megabytes

import smsurv

MOST_RATIO, MOST_MEGABYTES = 5, 1000
RIGHT = "treated + age + C(stage)"
ROWS = f"Surv(start, stop, event) ~ {RIGHT}"
FOLLOWED = {"groups": "id", "terminal": "death"}


def covariates(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Some subjects, and their relative risks."""
    frame = pd.DataFrame(
        {
            "treated": rng.integers(2, size=size),
            "age": rng.normal(65, 10, size),
            "stage": rng.integers(3, size=size),
        }
    )
    eta = -0.3 * frame["treated"] + 0.02 * (frame["age"] - 65) + 0.3 * frame["stage"]
    return frame, np.exp(eta.to_numpy())


def competing(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame, risk = covariates(rng, size)
    times = [rng.uniform(0, 8, size), rng.exponential(5 / risk), rng.exponential(6, size)]
    return frame.assign(time=np.min(times, axis=0), cause=np.argmin(times, axis=0))


def recurrent(size: int) -> pd.DataFrame:
    """Poisson events and death, which share a gamma frailty."""
    rng = np.random.default_rng(0)
    frame, risk = covariates(rng, size)
    risk = risk * rng.gamma(2, 0.5, size)
    death, censoring = rng.exponential(7 / risk), rng.uniform(0, 6, size)
    end = np.minimum(death, censoring)
    owner = np.repeat(np.arange(size), rng.poisson(0.6 * risk * end) + 1)
    last = np.append(owner[1:] > owner[:-1], True)
    stop = end[owner] * np.where(last, 1, rng.random(len(owner)))
    stop = stop[np.lexsort((stop, owner))]
    start = np.where(np.roll(last, 1), 0, np.roll(stop, 1))
    dead = last & (death < censoring)[owner]
    rows = frame.take(owner).reset_index(drop=True)
    return rows.assign(id=owner, start=start, stop=stop, event=~last, death=dead)


# For each simulator: a label, the model, its formula and its keywords. The Cox fit comes first.
FITS: dict[Any, list[tuple[str, Any, str, dict[str, Any]]]] = {
    competing: [
        ("Cox, one cause", smsurv.CoxModel, f"Surv(time, cause == 1) ~ {RIGHT}", {}),
        ("Fine-Gray", smsurv.FineGrayModel, f"Surv(time, cause) ~ {RIGHT}", {"cause": 1}),
    ],
    recurrent: [
        ("Cox, clustered", smsurv.CoxModel, ROWS, {"groups": "id"}),
        ("Ghosh-Lin, IPCW", smsurv.GhoshLinModel, ROWS, FOLLOWED),
        ("Mao-Lin", smsurv.GhoshLinModel, ROWS, FOLLOWED | {"terminal_weight": 2}),
        ("IPCW, Cox weights", smsurv.GhoshLinModel, ROWS, FOLLOWED | {"weight_formula": RIGHT}),
        ("Ghosh-Lin, IPSW", smsurv.GhoshLinModel, ROWS, FOLLOWED | {"weighting": "ipsw"}),
    ],
}


def measure(simulator: Any, place: int, size: int, repeats: int) -> tuple[int, float, float, float]:
    """The rows, the best seconds on the clock and of CPU, and the peak megabytes."""
    data, (_, model, formula, keywords) = simulator(size), FITS[simulator][place]
    times = []
    for _ in range(repeats):
        began, cpu = time.perf_counter(), time.process_time()
        model.from_formula(formula, data, **keywords).fit(n_jobs=1).summary()
        times.append((time.perf_counter() - began, time.process_time() - cpu))
    return len(data), *np.min(times, axis=0), peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    def row(label: str, *cells: str) -> None:
        print(f"{label:<18}", *(f"{cell:>12}" for cell in cells), flush=True)

    rule, over = ["=" * 18, *["=" * 12] * 5], []
    row(*rule)
    row("Model", "Rows", "Seconds", "CPU seconds", "Times Cox", "Peak MB")
    row(*rule)
    for simulator, fits in FITS.items():
        cox = None
        for place, (label, *_) in enumerate(fits):
            arguments = simulator, place, options.subjects, options.repeats
            rows, seconds, cpu, peak = in_new_process(measure, *arguments)
            cox = cox or cpu
            row(
                label,
                f"{rows:,}",
                f"{seconds:.2f}",
                f"{cpu:.2f}",
                f"{cpu / cox:.1f}",
                f"{peak:.0f}",
            )
            over += [label] * bool(cpu > MOST_RATIO * cox or peak > MOST_MEGABYTES)
    row(*rule)
    if over:
        sys.exit(f"Over the limits: {', '.join(over)}.")


if __name__ == "__main__":
    main()
