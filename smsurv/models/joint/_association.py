"""The arguments that say how the frailties tie the processes, read and checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, listing
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._laws import LAWS

_SHARED_ADVICE = "For one frailty with a power per cause, pass frailties='shared'."


def _read_power(power: Any) -> float | None:
    if power is None:
        return None
    if not isinstance(power, int | float | np.number) or not np.isfinite(power):
        raise ValueError(f"alpha must be a number, or None to estimate it, not {power!r}.")
    return float(power)


def _read_powers(alpha: Any, causes: Sequence[str]) -> tuple[float | None, ...]:
    """The power of each cause, or None where it is estimated."""
    if isinstance(alpha, Mapping | pd.Series):
        by_cause = dict(alpha)
        unknown = [name for name in by_cause if name not in causes]
        if unknown:
            raise ValueError(
                f"alpha names {listing(unknown)}, but the terminal events are {listing(causes)}."
            )
        return tuple(_read_power(by_cause.get(name)) for name in causes)
    if not isinstance(alpha, list | tuple) and not np.ndim(alpha):
        return (_read_power(alpha),) * len(causes)
    if len(alpha) != len(causes):
        raise ValueError(
            f"alpha must be a number, or hold one for each of {listing(causes)}, not {alpha!r}."
        )
    return tuple(_read_power(power) for power in alpha)


def read_association(
    dist: str, causes: Sequence[str], alpha: Any, frailties: str | None
) -> Association:
    """The association that the arguments of ``from_formula`` ask for."""
    check_choice("dist", dist, LAWS)
    if frailties is not None:
        check_choice("frailties", frailties, ("separate", "shared"))
    powers = _read_powers(alpha, causes)
    if frailties == "shared":
        return Association(dist, len(causes), powers, shared=True)
    if len(causes) > 2:
        raise ValueError(
            f"terminal names {len(causes)} events, {listing(causes)}, but a frailty per cause "
            f"(RESTE) allows one or two. {_SHARED_ADVICE}"
        )
    if len(causes) == 2 and (powers != (1, 1) or dist != "gamma"):
        raise ValueError(
            "With two terminal events the model is by default RESTE, whose frailties are gamma "
            f"and have no power: pass alpha=1 and dist='gamma', not alpha={alpha!r} and "
            f"dist={dist!r}. {_SHARED_ADVICE}"
        )
    return Association(dist, len(causes), powers[0])


def power_labels(association: Association, causes: Sequence[str]) -> list[str]:
    """The label of each cause's power, whether or not it is estimated. RESTE has no powers."""
    if association.shared:
        return [f"alpha[{name}]" for name in causes]
    return ["alpha"] if association.causes == 1 else []
