"""What the simulation studies share: seeded samples, and tables of their estimates."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# A 95% Wald interval reaches this many standard errors to each side.
NORMAL_QUANTILE = 1.96


class Description(NamedTuple):
    """One parameter's estimates over the samples, as cells of a table."""

    mean_and_sd: str
    bias: str
    coverage: str


def quiet_fit(model: Any, **options: Any) -> Any:
    """The fit, whose warnings its results repeat, or None if it did not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = model.fit(n_jobs=1, **options)
    return res if res.converged else None


def replicate(
    one_sample: Callable[[np.random.Generator], dict[str, float]], samples: int, *seed: int
) -> pd.DataFrame:
    """One row per sample, each with its own seed. A failed fit leaves its columns missing."""
    rows = [one_sample(np.random.default_rng([*seed, number])) for number in range(samples)]
    return pd.DataFrame(rows)


def estimates(res: Any, labels: Sequence[str], prefix: str = "") -> dict[str, float]:
    """The coefficients with these labels and their standard errors, or none if the fit failed."""
    row = {}
    if res is not None:
        for label in labels:
            row[prefix + label] = res.params[label]
            row[f"se {prefix}{label}"] = res.bse[label]
    return row


def variance(res: Any, place: int, name: str) -> dict[str, float]:
    """A frailty's variance and its standard error, which is zero on the boundary."""
    error = np.nan_to_num(res.frailty_variance_se.iloc[place])
    return {name: res.frailty_variance.iloc[place], f"se {name}": error}


def describe(rows: pd.DataFrame, name: str, truth: float) -> Description:
    """The mean with the standard deviation, the bias, and the coverage of the Wald interval."""
    values = rows[name].dropna()
    coverage = ""
    if f"se {name}" in rows:
        covered = abs(values - truth) <= NORMAL_QUANTILE * rows[f"se {name}"].dropna()
        coverage = f"{100 * covered.mean():.1f}"
    mean_and_sd = f"{values.mean():.3f} ({values.std():.2f})"
    return Description(mean_and_sd, f"{values.mean() - truth:+.3f}", coverage)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a simple table of reStructuredText."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    for row in (rule, cells[0], rule, *cells[1:], rule):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(flush=True)
