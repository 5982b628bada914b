"""The arguments of ``fit``, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, listing
from smsurv._types import Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._covariance import COVARIANCES
from smsurv.solver._criteria import CRITERIA


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def labelled_values(name: str, given: Any, labels: Sequence[str]) -> Floats:
    """One finite number for each label: in their order, or labelled by them."""
    if isinstance(given, pd.Series | Mapping) and set(given.keys()) == set(labels):
        given = [given[label] for label in labels]
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.full((1, 1), np.nan)
    if values.shape != (len(labels),) or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must hold one finite number for each of these {len(labels)}: "
            f"{listing(labels)}. It is {given!r}."
        )
    return values


@dataclass(frozen=True, eq=False)
class FitOptions:
    """`smoothing` and `start`, in working parameters, are None unless given."""

    criterion: str
    smoothing: Floats | None
    select: bool
    cov_type: str
    cov_kwds: Mapping[str, Any]
    start: Floats | None
    maxiter: int
    nodes: int | None
    disp: bool
    n_jobs: int | None

    @property
    def robust(self) -> bool:
        return self.cov_type.startswith("cluster") or self.cov_type == "bootstrap"


def read_smoothing(smoothing: Any, coordinates: Coordinates) -> Floats | None:
    if smoothing is None:
        return None
    values = labelled_values("smoothing", smoothing, coordinates.penalties.names)
    if (values < 0).any():
        raise ValueError(f"smoothing must not be negative, but holds {listing(values)}.")
    return values


def check_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any], criterion: str, chosen: bool
) -> None:
    """Refuse a covariance that does not exist, and options that it would ignore."""
    check_choice("criterion", criterion, CRITERIA)
    check_choice("cov_type", cov_type, COVARIANCES)
    allowed = ["groups"] if cov_type.startswith("cluster") else []
    allowed = ["groups", "n_boot", "seed"] if cov_type == "bootstrap" else allowed
    for key in cov_kwds:
        if key not in allowed:
            hint = " Clustering needs cov_type='cluster' or the like." if key == "groups" else ""
            raise ValueError(f"cov_kwds[{key!r}] does not apply to cov_type={cov_type!r}.{hint}")
    if cov_type == "corrected" and criterion == "lcv" and chosen:
        raise ValueError(
            "cov_type='corrected' is defined only for smoothing chosen by LAML. Use "
            "criterion='laml', or another cov_type."
        )
