"""What the bias studies of the illness-death and joint frailty models share."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd


def quiet_fit(model: Any) -> Any:
    """The fit, whose warnings its results repeat, or None if it did not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = model.fit(n_jobs=1)
    return res if res.converged else None


def replicate(
    one: Callable[[np.random.Generator], dict[str, float]], samples: int, *seed: int
) -> pd.DataFrame:
    """One row a sample, each with a seed of its own. A failed fit leaves its columns missing."""
    return pd.DataFrame([one(np.random.default_rng([*seed, j])) for j in range(samples)])


def estimates(res: Any, labels: Sequence[str], name: str = "") -> dict[str, float]:
    """Some coefficients and their standard errors."""
    if res is None:
        return {}
    return {name + key: res.params[key] for key in labels} | {
        f"se {name}{key}": res.bse[key] for key in labels
    }


def variance(res: Any, place: int, name: str) -> dict[str, float]:
    """A frailty's variance and its standard error, which is zero on the boundary."""
    error = np.nan_to_num(res.frailty_variance_se.iloc[place])
    return {name: res.frailty_variance.iloc[place], f"se {name}": error}


def describe(rows: pd.DataFrame, name: str, truth: float) -> list[str]:
    """The mean with the standard deviation, the bias, and the coverage of the Wald interval."""
    values, coverage = rows[name].dropna(), ""
    if f"se {name}" in rows:
        coverage = f"{100 * np.mean(abs(values - truth) <= 1.96 * rows[f'se {name}'].dropna()):.1f}"
    return [f"{values.mean():.3f} ({values.std():.2f})", f"{values.mean() - truth:+.3f}", coverage]


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A simple table of reStructuredText."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    for row in (rule, cells[0], rule, *cells[1:], rule):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(flush=True)
