"""The hazard model, with or without frailties."""

from typing import Any, Self

from smsurv._saved import saved_model
from smsurv.design._build import BuiltHazard
from smsurv.estimation._cells import is_table, table_problem
from smsurv.estimation._dask import dask_problem, is_dask_frame, without_rows
from smsurv.estimation._observed import one_event_curves
from smsurv.estimation._observed_hazards import piecewise_hazards
from smsurv.estimation._one_hazard import ONE_HAZARD, HazardRows, Recipe, one_hazard_residuals
from smsurv.estimation._problem import Diagnostics, ModelDescription, Problem
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._exposures import Exposures
from smsurv.formula._parse import read_formula
from smsurv.models._base import SurvivalModel
from smsurv.prediction._one_hazard import HazardQuantities
from smsurv.response._selection import Selection


@saved_model("HazardModel")
class HazardModel(SurvivalModel):
    """A penalized model of the log hazard, with any smooth of time and covariates.

    Build it with `from_formula`. Its results predict ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"``, and for recurrent events ``"intensity"`` and
    ``"mean"``.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t) + s(age) + sex", data).fit()
    >>> res.converged
    True
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
        exposures: Exposures | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, event)``, ``Surv(start, stop, event)`` or ``Interval(left, right, entry)``;
            then ``~`` and the terms of the log hazard, in which the time axis is ``t``. With
            ``Surv``, they may hold nested frailties, ``frailty(family) + frailty(id)``, or a
            frailty with a correlated slope, ``frailty(g, slope=x)``.
            A table has ``Counts(events, persontime, time=None)``, whose `time` is a cell's ``t``.
        data : DataFrame
            From pandas, polars or Dask. It is never changed.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.
        missing : {"drop", "raise"}
            What to do with rows that lack a value the model reads. The summary counts them.
        weights : str or array_like, optional
            Counts: a weight of 2 is a repeated row, or with ``frailty()`` a repeated group:
            the outer one, if frailties are nested.
        sampling_weights : str or array_like, optional
            In place of `weights`: the inverse chances of being sampled, or of being treated. The
            covariance is then a sandwich, and no result depends on a constant factor in them.
        adaptive : bool
            Make every smooth of time adaptive unless it says otherwise, so that it can follow a
            sharp early peak; and make the default covariance ``"integrated"``, or
            ``"cluster-integrated"`` in place of a sandwich. Use it for a curve to publish.
        exposures : Exposures, optional
            The histories of doses that the formula's ``cumulative()`` terms read.

        Returns
        -------
        HazardModel
        """
        responses = [("Surv",), ("Interval",), ("Counts",)]
        arguments = weight_arguments(weights, sampling_weights)
        parsed, frame = read_formula(
            formula,
            without_rows(data),
            responses,
            [*arguments.values()],
            adaptive=adaptive,
            exposures=exposures,
        )
        selection = Selection(parsed.responses, [parsed.right], (), arguments, subset, missing)
        recipe = Recipe(parsed, selection, _assemble)
        if is_table(parsed):
            return cls(table_problem(recipe, data, frame))
        return cls(dask_problem(recipe, data) if is_dask_frame(data) else recipe.problem(frame))


def _assemble(rows: HazardRows, hazard: BuiltHazard) -> Problem:
    return Problem(
        description=ModelDescription(
            name="HazardModel",
            title="Hazard model",
            kind="total hazard",
            formula=rows.formula,
            notes=rows.notes,
        ),
        rows=rows.model_rows(),
        processes={None: rows.process(hazard)},
        frailty=rows.frailty,
        likelihood=ONE_HAZARD,
        quantities=_quantities,
        diagnostics=Diagnostics(
            observed=one_event_curves,
            observed_hazards=piecewise_hazards,
            residuals=one_hazard_residuals,
            proportional_hazards=smooth_model_test,
        ),
    )


def _quantities(problem: Problem, findings: Findings) -> HazardQuantities:
    time_names = problem.description.time_names
    return HazardQuantities(problem.hazards, findings.fitted_frailty, time_names=time_names)
