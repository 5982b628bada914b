"""A table of criteria for candidate models."""

import numpy as np
import pandas as pd

from smsurv.results._likelihood_ratio import check_comparable
from smsurv.results._results import SurvivalResults


def compare(*results: SurvivalResults) -> pd.DataFrame:
    """Set the criteria of some fits side by side.

    Parameters
    ----------
    *results : SurvivalResults
        Fits of one kind of likelihood to the same rows; any others are refused.

    Returns
    -------
    DataFrame
        One row per fit, in the order given and labelled by its formula, with ``llf``, ``edf``,
        ``aic``, ``aic_corrected``, ``bic``, ``converged``, and ``delta``: the distance from the
        best ``aic_corrected``, or from the best ``aic`` if a fit has none. A working likelihood
        adds ``qic``, and `delta` is then in that. Lower is better for each.
    """
    if not results or not all(isinstance(res, SurvivalResults) for res in results):
        raise TypeError("compare takes the results of fit(), as in compare(first, second).")
    descriptions = [res._record.description for res in results]
    check_comparable(descriptions)
    if np.isnan(results[0].llf):
        raise ValueError(
            f"A {descriptions[0].title} has no likelihood, and so no criteria to compare."
        )

    working = results[0]._record.qic is not None
    columns = ["llf", "edf", "aic", "aic_corrected", "bic"]
    if working:
        columns.append("qic")
    columns.append("converged")
    rows = [[getattr(res, name) for name in columns] for res in results]
    formulas = ["; ".join(description.formulas.values()) for description in descriptions]
    table = pd.DataFrame(rows, formulas, columns)

    if working:
        criterion = table["qic"]
    elif table["aic_corrected"].hasnans:
        criterion = table["aic"]
    else:
        criterion = table["aic_corrected"]
    return table.assign(delta=criterion.to_numpy() - criterion.min())
