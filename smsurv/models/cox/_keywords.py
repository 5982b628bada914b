"""A keyword of the smooth hazards' ``from_formula`` that a free baseline cannot take."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Model = TypeVar("Model")


def refusing_exposures(from_formula: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
    """Answer ``exposures=`` with advice, without listing it among the method's arguments."""

    @wraps(from_formula)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Model:
        if "exposures" in kwargs:
            raise ValueError(
                "A model with a free baseline takes neither exposures= nor cumulative(). Use "
                "HazardModel, CompetingRisksModel or MarginalIntensityModel, with s(t) as the "
                "baseline. Or split the rows where the exposure changes, and give it as a column."
            )
        return from_formula(*args, **kwargs)

    return checked
