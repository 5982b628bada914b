"""What the Cox, Fine-Gray and Ghosh-Lin models share: one weighted partial likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import count, listing
from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard, build_hazard
from smsurv.design._strata import Strata
from smsurv.design._terms import Training
from smsurv.estimation._fit import Fit
from smsurv.estimation._options import FitOptions
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import RightSide
from smsurv.likelihood._block import Block
from smsurv.likelihood._partial import Baseline, PartialBlock, PartialFit
from smsurv.likelihood._risk_sets import RiskSets, sweep_order
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._quantities import StepBaseline, StepQuantities
from smsurv.prediction._one_hazard import FittedFrailty
from smsurv.response._histories import tied
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._sample import Sample, partition
from smsurv.response._survival import Survival, require_events
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate, estimate
from smsurv.solver._passes import Likelihood, Workers, serial_blas, workers

# A fit holds about five matrices of the design's size: 4 GB.
MAX_CELLS = 100_000_000
# On the log scale. A double ends near 700.
_HUGE_EFFECT = 300


def _check_size(hazard: BuiltHazard, rows: int) -> None:
    columns = hazard.design.size
    if rows * columns > MAX_CELLS and columns > 50:
        terms = hazard.parametrization.coordinates().terms
        widest = max(terms, key=lambda term: term.columns.stop - term.columns.start)
        raise ValueError(
            f"With {widest.label}, this model needs {count(columns, 'column')} in full for "
            f"{count(rows)}: about {40e-9 * rows * columns:,.0f} GB of memory. For many groups, "
            "use strata(), or frailty() in a CoxModel; or fit a HazardModel."
        )


@dataclass(frozen=True, eq=False)
class RiskDesign:
    """A right side free of time, as a dense matrix: the raw columns less `centre`."""

    survival: Survival
    hazard: BuiltHazard
    x: Floats
    centre: Floats
    strata: Strata
    codes: Ints

    @classmethod
    def build(
        cls,
        right: RightSide,
        sample: Sample,
        survival: Survival,
        instead: str,
        intercept: bool = False,
    ) -> "RiskDesign":
        """`instead` names the model that takes terms in time."""
        timed = [call.label for call in right.calls if any(e.timed for e in call.expressions())]
        timed += [text for text, expression in right.factors.items() if expression.timed]
        if timed:
            raise ValueError(
                f"This model leaves its baseline free and takes no term in time, such as "
                f"{timed[0]}. For effects that vary in time, use {instead}."
            )
        require_events(survival.event, sample.weights(), survival.label)
        warn_of_outcome_bands(right, sample, survival)
        start, stop = tied(survival.start, survival.stop)
        span, blocks = (
            (float(start.min()), float(stop.max())),
            partition(len(stop), block_rows=50_000),
        )
        training = Training(sample.table, stop, np.flatnonzero(survival.event), span, blocks)
        hazard, (strata, codes) = (
            build_hazard(right, training, intercept),
            Strata.learn(right, training),
        )
        _check_size(hazard, len(stop))
        x = np.vstack([rows.expand(np.ones((len(rows), 1))) for rows in hazard.rows])
        with serial_blas:
            centre = np.ones(len(x)) @ x / len(x) * (np.arange(x.shape[1]) > 0)
        x -= centre
        survival, hazard = replace(survival, start=start, stop=stop), replace(hazard, rows=[])
        return cls(survival, hazard, x, centre, strata, codes)

    def check_identified(self, block: PartialBlock) -> None:
        """Refuse unpenalized columns that the risk sets cannot tell apart.

        Only differences within a risk set count, so the baselines absorb whatever is a function
        of the stratum and the time.
        """
        coordinates = self.hazard.parametrization.coordinates()
        free = np.flatnonzero(coordinates.standardized)
        with serial_blas, np.errstate(all="ignore"):
            information = block.evaluate(coordinates.fixed).information
        to_raw, to_reported = coordinates.to_raw[:, free], coordinates.to_reported[:, free]
        if not (len(free) and np.isfinite(information).all()):
            return
        # The working columns have a unit spread over the rows.
        values, vectors = np.linalg.eigh(to_raw.T @ information @ to_raw)
        flat = vectors[:, values < 1e-12 * block.sets.sizes.sum()]
        if not flat.size:
            return
        spread = np.sqrt(np.einsum("ij,ij->j", self.x, self.x)[1:] @ coordinates.design[1:] ** 2)
        parts = np.linalg.norm(to_reported @ flat, axis=1) * spread
        names = [coordinates.names[j] for j in np.flatnonzero(parts > 1e-4 * parts.max()).tolist()]
        what = (
            listing(names) if len(names) == flat.shape[1] else f"A combination of {listing(names)}"
        )
        cause = (
            "as when it is constant within each stratum, or varies only in a stratum with no events"
            if len(self.strata) > 1
            else "as when it is a function of time, or varies only where there are no events"
        )
        raise ValueError(
            f"{what} is constant among the rows at risk at each of the "
            f"{count(len(block.sets.grid), 'event time')}, {cause}. Its effect cannot be "
            "estimated: remove it, or drop or merge the rows that it stands for."
        )

    @cached_property
    def _order(self) -> Ints:
        return sweep_order(self.survival.stop, self.codes)

    def sets(self, weights: Floats, sizes: Floats) -> RiskSets:
        if not sizes.any():
            raise ValueError(f"{self.survival.label} has no events of positive weight.")
        start, stop = self.survival.start, self.survival.stop
        return RiskSets.of(start, stop, self.codes, self._order, weights, sizes)

    def block(
        self,
        sets: RiskSets,
        efron: bool = False,
        correction: Callable[[PartialFit], Floats] | None = None,
    ) -> PartialBlock:
        return PartialBlock(sets, self.x, self.centre, efron, correction)

    def solve(self, block: PartialBlock, maxiter: int = 200) -> tuple[Coordinates, Estimate]:
        """Fit a block on its own."""
        coordinates = self.hazard.parametrization.coordinates()
        with workers() as pool:
            start = np.zeros(len(coordinates))
            return coordinates, estimate(
                Likelihood([block], pool), coordinates, start, maxiter=maxiter
            )


class RiskSetModel(SurvivalModel):
    """A subclass implements `_block`, and ends its construction with `_adopt`."""

    _integrates = False
    # What its results predict by default.
    _predicts = "survival"

    def _adopt(self, design: RiskDesign, robust: bool) -> None:
        self._design, self._hazards = design, {None: design.hazard}
        self._responses = {None: design.survival}
        self._name_parameters()
        self._fitted_block = self._block(self._weights)
        design.check_identified(self._fitted_block)
        if robust:
            penalized = len(self._default_coordinates.penalties)
            self._default_cov_type = "cluster-bayes" if penalized else "cluster"

    def _block(self, weights: Floats) -> PartialBlock:
        """The partial likelihood, for these weights of the rows."""
        raise NotImplementedError

    def _partial(self, weights: Floats) -> PartialBlock:
        return self._fitted_block if weights is self._weights else self._block(weights)

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        return [self._partial(weights)]

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        return np.zeros(len(self._default_coordinates))

    def _identity(self) -> list[Floats]:
        # Strata are known by the earliest exit in each, which no relabelling changes.
        earliest = np.full(len(self._design.strata), np.inf)
        np.minimum.at(earliest, self._design.codes, self._design.survival.stop)
        return [earliest[self._design.codes]]

    def _counts(self) -> dict[str, float]:
        subjects = {} if self._clusters is None else {"Groups": self._clusters.max() + 1}
        strata = {"Strata": len(self._design.strata)} if self._design.strata.expressions else {}
        return {**subjects, **self._design.survival.counts(), **strata}

    def _notes(self) -> list[str]:
        design = self._design
        empty = np.flatnonzero(np.bincount(design.codes, design.survival.event) == 0).tolist()
        if not empty:
            return []
        labels = listing(design.strata.label(stratum) for stratum in empty)
        return [f"Strata with no events, which add nothing to the fit: {len(empty):,} ({labels})."]

    def _explain_failure(self, report: RecordBuilder) -> None:
        """Name the term that drove the relative risks out of the range of a double."""
        coordinates, x = report.fit.coordinates, self._design.x
        design = coordinates.design[1 : x.shape[1]]
        effects = {
            term.label: np.abs(x[:, 1:] @ (design[:, term.columns] @ report.params[term.columns]))
            for term in coordinates.terms
        }
        label = max(effects, key=lambda name: effects[name].max())
        extreme = effects[label] > _HUGE_EFFECT
        if extreme.any():
            report.caution(
                f"{label} gives {self._sample.rows(extreme)} a relative risk too far from 1 to "
                "compute. Look there for an outlier or a code for a missing value. If there is "
                "none, the term orders the events perfectly, and its effect runs to infinity.",
                ConvergenceWarning,
            )

    def _family(
        self, report: RecordBuilder, resample: bool, frailty: FittedFrailty | None = None
    ) -> StepQuantities:
        """`resample` says that the baseline's errors have no closed form."""
        if report.failure:
            self._explain_failure(report)
        fit, block = report.fit.lean(), report.likelihood.blocks[0]
        with np.errstate(all="ignore"):
            steps = StepBaseline(block.baseline(fit.raw), fit.raw, self._design.strata)  # type: ignore[attr-defined]
        resampled = (
            partial(_resampled_baseline, fit, steps)
            if resample or fit.options.cov_type == "bootstrap"
            else None
        )
        return StepQuantities(
            self._fitted_hazards(),
            steps,
            self._predicts,
            frailty,
            resampled,
            time_names=self._time_names,
        )


def _baseline_replicate(fit: Fit, original: Baseline, copies: Floats) -> Floats | None:
    found = fit.resampled(copies)
    if found is None:
        return None
    params, blocks = found
    own, grid = blocks[0].baseline(fit.coordinates.raw(params)), original.grid  # type: ignore[attr-defined]
    return np.concatenate(
        [
            params - fit.estimate.params,
            own.grid.read(own.cumhaz, grid.times, grid.strata) - original.cumhaz,
        ]
    )


def _resampled_baseline(fit: Fit, steps: StepBaseline) -> StepBaseline:
    """The baseline's regression on the coefficients, and its residual variance, by bootstrap."""
    size, own = len(fit.coordinates), steps.baseline
    normal, moments, squares, n = (
        np.zeros((size + 1,) * 2),
        np.zeros((size + 1, len(own.grid))),
        0 * own.cumhaz,
        0,
    )
    for draw in fit.bootstrap().run(partial(_baseline_replicate, fit, own)):
        x, y = np.append(1, draw[:size]), draw[size:]
        normal, moments, squares, n = (
            normal + np.outer(x, x),
            moments + np.outer(x, y),
            squares + y**2,
            n + 1,
        )
    if n < 2 * size + 10:
        # Too few refits to regress on so many coefficients: keep the formula's slopes.
        expected = np.vstack([np.zeros(len(own.grid)), (own.slopes @ fit.coordinates.to_raw).T])
        variance = (squares - np.sum(expected * (2 * moments - normal @ expected), axis=0)) / n
        return replace(steps, baseline=replace(own, variance=np.maximum(variance, 0)))
    fitted = np.linalg.lstsq(normal, moments, rcond=None)[0]
    variance = np.maximum(squares - np.sum(fitted * moments, axis=0), 0) / (n - size - 1)
    # The first raw column is the constant, which moves nothing.
    slopes = np.pad(
        fitted[1:].T @ np.linalg.pinv(fit.coordinates.to_raw[1:], 1e-15), ((0, 0), (1, 0))
    )
    return replace(steps, baseline=replace(own, slopes=slopes, variance=variance))
