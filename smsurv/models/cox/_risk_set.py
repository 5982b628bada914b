"""What the Cox, Fine-Gray and Ghosh-Lin models share: one weighted partial likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smsurv._messages import count, listing
from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard, build_hazard
from smsurv.design._strata import Strata
from smsurv.design._terms import Training
from smsurv.estimation._problem import LikelihoodBuilder, Problem
from smsurv.estimation._process import Process
from smsurv.formula._parse import RightSide
from smsurv.likelihood._block import Block
from smsurv.likelihood._partial import PartialBlock, PartialFit
from smsurv.likelihood._risk_sets import RiskSets, sweep_order
from smsurv.response._histories import tied
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._sample import Sample, partition
from smsurv.response._survival import Survival, require_events
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate, estimate
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import serial_blas, workers

# A fit holds about five matrices of the design's size: 4 GB.
MAX_CELLS = 100_000_000
_BYTES_PER_CELL = 40
# A design this narrow is never refused: its size is then that of the data.
_ALWAYS_ALLOWED_COLUMNS = 50
# The design is built on blocks of this many rows.
_BLOCK_ROWS = 50_000
# A direction with less information per event is one that the risk sets do not see.
_NO_INFORMATION = 1e-12


def _refuse_time(right: RightSide, instead: str) -> None:
    timed = [call.label for call in right.calls if any(e.timed for e in call.expressions())]
    timed += [text for text, expression in right.factors.items() if expression.timed]
    if timed:
        raise ValueError(
            f"This model leaves its baseline free and takes no term in time, such as "
            f"{timed[0]}. For effects that vary in time, use {instead}."
        )


def _check_size(hazard: BuiltHazard, rows: int) -> None:
    columns = hazard.design.size
    if rows * columns > MAX_CELLS and columns > _ALWAYS_ALLOWED_COLUMNS:
        terms = hazard.parametrization.coordinates().terms
        widest = max(terms, key=lambda term: term.columns.stop - term.columns.start)
        gigabytes = _BYTES_PER_CELL * rows * columns / 1e9
        raise ValueError(
            f"With {widest.label}, this model needs {count(columns, 'column')} in full for "
            f"{count(rows)}: about {gigabytes:,.0f} GB of memory. For many groups, "
            "use strata(), or frailty() in a CoxModel; or fit a HazardModel."
        )


@dataclass(frozen=True, eq=False)
class RiskDesign:
    """A right side free of time, as a dense matrix.

    Attributes
    ----------
    survival : Survival
        The response, with the times that differ by rounding error alone tied.
    x : ndarray of shape (nobs, raw)
        The raw columns less `centre`. The first is the constant, and stays 1.
    codes : ndarray of shape (nobs,)
        Each row's place among the `strata`.
    """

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
        _refuse_time(right, instead)
        require_events(survival.event, sample.weights(), survival.label)
        warn_of_outcome_bands(right, sample, survival)
        start, stop = tied(survival.start, survival.stop)
        span = (float(start.min()), float(stop.max()))
        blocks = partition(len(stop), block_rows=_BLOCK_ROWS)
        training = Training(sample.table, stop, np.flatnonzero(survival.event), span, blocks)
        hazard = build_hazard(right, training, intercept)
        strata, codes = Strata.learn(right, training)
        _check_size(hazard, len(stop))

        x = np.vstack([block.expand(np.ones((len(block), 1))) for block in hazard.rows])
        with serial_blas:
            centre = np.ones(len(x)) @ x / len(x)
        centre[0] = 0
        x -= centre
        survival = replace(survival, start=start, stop=stop)
        return cls(survival, replace(hazard, rows=[]), x, centre, strata, codes)

    def process(self, sample: Sample) -> Process:
        """The response and the parameters. The rows are in `x`, so the process has no blocks."""
        return Process(self.survival, self.hazard, sample.table, [])

    def counts(self) -> dict[str, float]:
        strata = {"Strata": len(self.strata)} if self.strata.expressions else {}
        return {**self.survival.counts(), **strata}

    def notes(self) -> list[str]:
        empty = np.flatnonzero(np.bincount(self.codes, self.survival.event) == 0).tolist()
        if not empty:
            return []
        labels = listing(self.strata.label(stratum) for stratum in empty)
        return [f"Strata with no events, which add nothing to the fit: {len(empty):,} ({labels})."]

    def identity(self) -> list[Floats]:
        """Each row's stratum, known by its earliest exit, which no relabelling changes."""
        earliest = np.full(len(self.strata), np.inf)
        np.minimum.at(earliest, self.codes, self.survival.stop)
        return [earliest[self.codes]]

    @cached_property
    def coordinates(self) -> Coordinates:
        return self.hazard.parametrization.coordinates()

    def sandwich_type(self) -> str:
        """The default covariance of a model that needs a sandwich."""
        return "cluster-bayes" if len(self.coordinates.penalties) else "cluster"

    def check_identified(self, block: PartialBlock) -> None:
        """Refuse unpenalized columns that the risk sets cannot tell apart.

        Only differences within a risk set count, so the baselines absorb whatever is a function
        of the stratum and the time.
        """
        coordinates = self.coordinates
        unpenalized = np.flatnonzero(coordinates.standardized)
        with serial_blas, np.errstate(all="ignore"):
            information = block.evaluate(coordinates.fixed).information
        if not (len(unpenalized) and np.isfinite(information).all()):
            return
        # The working columns have a unit spread over the rows.
        to_raw = coordinates.to_raw[:, unpenalized]
        values, vectors = np.linalg.eigh(to_raw.T @ information @ to_raw)
        flat = vectors[:, values < _NO_INFORMATION * block.sets.sizes.sum()]
        if flat.size:
            self._refuse_flat(coordinates.to_reported[:, unpenalized] @ flat, len(block.sets.grid))

    def _refuse_flat(self, directions: Floats, event_times: int) -> None:
        """Name the columns in some flat `directions` of the reported parameters, (p, r)."""
        coordinates = self.coordinates
        squares = np.einsum("ij,ij->j", self.x, self.x)
        spread = np.sqrt(squares[1:] @ coordinates.design[1:] ** 2)
        parts = np.linalg.norm(directions, axis=1) * spread
        names = [coordinates.names[j] for j in np.flatnonzero(parts > 1e-4 * parts.max()).tolist()]
        what = listing(names)
        if len(names) != directions.shape[1]:
            what = f"A combination of {what}"
        cause = "a function of time, or varies only where there are no events"
        if len(self.strata) > 1:
            cause = "constant within each stratum, or varies only in a stratum with no events"
        raise ValueError(
            f"{what} is constant among the rows at risk at each of the "
            f"{count(event_times, 'event time')}, as when it is {cause}. Its effect cannot be "
            "estimated: remove it, or drop or merge the rows that it stands for."
        )

    @cached_property
    def _order(self) -> Ints:
        return sweep_order(self.survival.stop, self.codes)

    def sets(self, weights: Floats, sizes: Floats) -> RiskSets:
        """The risk sets, for these weights of the rows and of their events."""
        survival = self.survival
        if not sizes.any():
            raise ValueError(f"{survival.label} has no events of positive weight.")
        return RiskSets.of(survival.start, survival.stop, self.codes, self._order, weights, sizes)

    def block(
        self,
        sets: RiskSets,
        efron: bool = False,
        correction: Callable[[PartialFit], Floats] | None = None,
    ) -> PartialBlock:
        return PartialBlock(sets, self.x, self.centre, efron, correction)

    def solve(self, block: PartialBlock, maxiter: int = 200) -> Estimate:
        """Fit a block on its own."""
        start = np.zeros(len(self.coordinates))
        with workers() as pool:
            return estimate(Likelihood([block], pool), self.coordinates, start, maxiter=maxiter)


@dataclass(frozen=True, eq=False)
class PartialLikelihood:
    """A partial likelihood for any weights of the rows. That for their own is built only once."""

    build: Callable[[Floats], PartialBlock]
    weights: Floats
    fitted_block: PartialBlock

    @classmethod
    def of(
        cls, design: RiskDesign, build: Callable[[Floats], PartialBlock], weights: Floats
    ) -> "PartialLikelihood":
        block = build(weights)
        design.check_identified(block)
        return cls(build, weights, block)

    def block(self, weights: Floats) -> PartialBlock:
        return self.fitted_block if weights is self.weights else self.build(weights)

    def blocks(self, problem: Problem, nodes: int, weights: Floats) -> Sequence[Block]:
        return [self.block(weights)]


def _no_effects(problem: Problem) -> Floats:
    return np.zeros(len(problem.coordinates()) - len(problem.frailty.start()))


def partial_builder(
    blocks: Callable[[Problem, int, Floats], Sequence[Block]], working: bool = False
) -> LikelihoodBuilder:
    """A partial likelihood starts from no effects, and has no quadrature."""
    return LikelihoodBuilder(blocks, _no_effects, integrates=False, working=working)
