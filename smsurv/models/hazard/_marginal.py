"""The model of the marginal intensity of recurrent events."""

from collections.abc import Mapping
from typing import Any, Self

from smsurv._saved import saved_model
from smsurv._types import Ints
from smsurv.estimation._independent import (
    constant_hazards,
    factor_per_process,
    independent_blocks,
    independent_residuals,
)
from smsurv.estimation._observed import mean_curve
from smsurv.estimation._problem import (
    Diagnostics,
    LikelihoodBuilder,
    ModelDescription,
    Problem,
    differing_formulas,
)
from smsurv.estimation._process import build_processes
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._exposures import Exposures
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.models._base import SurvivalModel
from smsurv.models.hazard._marginal_quantities import IntensityQuantities
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample, partition
from smsurv.results._rows import Observed


@saved_model("MarginalIntensityModel")
class MarginalIntensityModel(SurvivalModel):
    """The rate of recurrent events in a population, whatever their dependence within a subject.

    Build it with `from_formula`. Its results predict ``"intensity"`` and ``"mean"``, the expected
    number of events. With a terminal event the intensity is that among the living, the mean
    counts none after death, labels are prefixed by ``"recurrent:"`` and the terminal column's
    name, and ``process=`` with that name gives the quantities of a `HazardModel` for death.

    ``llf`` is a working likelihood: compare models by ``qic``, and use no likelihood-ratio test.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("admissions")
    >>> model = smsurv.MarginalIntensityModel.from_formula(
    ...     "Surv(start, stop, event) ~ s(t) + treated", data, groups="id", terminal="death"
    ... )
    >>> model.fit().cov_type
    'cluster-corrected'
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any,
        terminal: str | Mapping[str, str] | None = None,
        adaptive: bool = False,
        weights: Any = None,
        sampling_weights: Any = None,
        exposures: Exposures | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)`` and the terms of the log intensity. The rows may be in
            any order, have gaps, or be cut without an event.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects.
        terminal : str or dict, optional
            The column that flags death, whose hazard then has the same right side; or
            ``{column: "right side"}``.
        adaptive : bool
            As for `HazardModel.from_formula`.
        weights : str or array_like, optional
            How many times each subject is repeated; constant within a subject. The sandwich
            takes a weighted subject as one unit.
        sampling_weights : str or array_like, optional
            As for `HazardModel.from_formula`, and constant within a subject.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`.

        Returns
        -------
        MarginalIntensityModel
        """
        weighting = weight_arguments(weights, sampling_weights)
        arguments = [groups, *terminal_names(terminal), *weighting.values()]
        parsed, frame = read_formula(
            formula, data, arguments=arguments, adaptive=adaptive, exposures=exposures
        )
        terminal_sides = read_terminal(terminal, parsed, 1)
        sample = draw_histories(frame, parsed, groups, terminal_sides, subset, missing, weighting)
        return cls(_problem(parsed, sample, terminal_sides))


def _problem(formula: ParsedFormula, sample: Sample, terminal: Mapping[str, RightSide]) -> Problem:
    histories, sample = Histories.read(formula.responses[0], sample, list(terminal))
    rows = ModelRows.of_subjects(sample, histories)
    right_sides, responses = histories.processes(formula.right, terminal)
    for right in right_sides.values():
        right.refuse(
            "frailty", "the sandwich already allows for any frailty. Remove it, or use HazardModel."
        )
    return Problem(
        description=ModelDescription(
            name="MarginalIntensityModel",
            title="Marginal intensity model",
            kind="marginal intensity",
            formula=formula,
            ratio="ratio" if terminal else "rate ratio",
            other_formulas=differing_formulas(formula, terminal),
        ),
        rows=rows,
        processes=build_processes(right_sides, responses, rows.sample, partition(len(sample))),
        likelihood=LikelihoodBuilder(
            independent_blocks, constant_hazards, factor_per_process, working=True
        ),
        quantities=_quantities,
        diagnostics=Diagnostics(
            observed=_mean_count,
            residuals=independent_residuals,
            proportional_hazards=smooth_model_test,
        ),
        default_cov_type="cluster-corrected",
    )


def _quantities(problem: Problem, findings: Findings) -> IntensityQuantities:
    return IntensityQuantities(problem.hazards, time_names=problem.description.time_names)


def _mean_count(problem: Problem, rows: Ints) -> list[Observed]:
    assert problem.rows.histories is not None
    return [mean_curve(problem, rows, problem.rows.histories.dead)]
