"""The arguments of ``fit``, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, listing
from smsurv._types import Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._covariance import AT_FIXED_SMOOTHING, COVARIANCES
from smsurv.solver._criteria import CRITERIA


def whole_number(name: str, value: Any, least: int) -> int:
    """An argument that must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def labelled_values(name: str, given: Any, labels: Sequence[str]) -> Floats:
    """One finite number for each label: in their order, or labelled by them."""
    unlabelled = isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(len(given)))
    if isinstance(given, pd.Series | Mapping) and not unlabelled:
        if set(given.keys()) != set(labels):
            raise ValueError(
                f"{name} must hold one finite number for each of these {len(labels)} labels: "
                f"{listing(labels)}. It has {listing(given.keys())}. If its values are already in "
                "that order, pass them as an array."
            )
        given = [given[label] for label in labels]
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = None
    if values is None or values.shape != (len(labels),) or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must hold one finite number for each of these {len(labels)}: "
            f"{listing(labels)}. It is {given!r}."
        )
    return values


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of ``fit``, under the same names.

    `smoothing` is None unless it is fixed. `start` is None unless it was given; it holds reported
    parameters.
    """

    criterion: str = "laml"
    smoothing: Floats | None = None
    select: bool = False
    cov_type: str = "bayes"
    cov_kwds: Mapping[str, Any] = field(default_factory=dict)
    start: Floats | None = None
    maxiter: int = 200
    nodes: int | None = None
    disp: bool = False
    n_jobs: int | None = None

    @property
    def robust(self) -> bool:
        """Whether the covariance holds even if the likelihood's own variance is wrong."""
        return self.cov_type.startswith("cluster") or self.cov_type == "bootstrap"

    @property
    def percentile(self) -> bool:
        """Whether confidence limits are the percentiles of the bootstrap's refits."""
        return self.cov_kwds.get("limits") == "percentile"

    @property
    def integrated(self) -> bool:
        """Whether the covariance is an average over the smoothing parameters."""
        return self.cov_type in AT_FIXED_SMOOTHING


def read_smoothing(given: Any, coordinates: Coordinates) -> Floats | None:
    """The fixed smoothing parameters, or None if they are to be chosen."""
    if given is None:
        return None
    smoothing = labelled_values("smoothing", given, coordinates.penalties.names)
    if (smoothing < 0).any():
        raise ValueError(f"smoothing must not be negative, but holds {listing(smoothing)}.")
    return smoothing


def _covariance_keywords(cov_type: str, bootstraps_curves: bool) -> list[str]:
    if cov_type == "bootstrap":
        return ["groups", "n_boot", "seed", "limits"]
    keywords = ["groups"] if cov_type.startswith("cluster") else []
    if bootstraps_curves:
        keywords += ["n_boot", "seed"]
    return keywords


def check_covariance(
    cov_type: str,
    cov_kwds: Mapping[str, Any],
    criterion: str,
    smoothing_is_chosen: bool,
    bootstraps_curves: bool = False,
) -> None:
    """Refuse a covariance that does not exist, and options that it would ignore.

    With `bootstraps_curves`, the errors of curves come from a bootstrap under any covariance.
    """
    check_choice("criterion", criterion, CRITERIA)
    check_choice("cov_type", cov_type, COVARIANCES)
    for key in cov_kwds:
        if key not in _covariance_keywords(cov_type, bootstraps_curves):
            hint = " Clustering needs cov_type='cluster' or the like." if key == "groups" else ""
            raise ValueError(f"cov_kwds[{key!r}] does not apply to cov_type={cov_type!r}.{hint}")
    check_choice("cov_kwds['limits']", cov_kwds.get("limits", "wald"), ("wald", "percentile"))
    if cov_type == "corrected" and criterion == "lcv" and smoothing_is_chosen:
        raise ValueError(
            "cov_type='corrected' is defined only for smoothing chosen by LAML. Use "
            "criterion='laml', or another cov_type."
        )
