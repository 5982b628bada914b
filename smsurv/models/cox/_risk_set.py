"""What the Cox, Fine-Gray and Ghosh-Lin models share: one weighted partial likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, listing, warn
from smsurv._types import Floats, Ints
from smsurv.design._build import BuiltHazard
from smsurv.design._factors import Margin
from smsurv.design._strata import Strata
from smsurv.design._terms import Training
from smsurv.estimation._problem import LikelihoodBuilder, Problem
from smsurv.estimation._process import Process
from smsurv.formula._parse import RightSide
from smsurv.likelihood._block import Block
from smsurv.likelihood._partial import Correction, PartialBlock
from smsurv.likelihood._partial_varying import TimeColumns, VaryingBlock
from smsurv.likelihood._risk_sets import RiskSets, sweep_order
from smsurv.models.cox._islands import refuse_unseen_islands
from smsurv.models.cox._time_terms import (
    build_beside_baseline,
    check_time_terms,
    columns_without_time,
    time_columns,
    varies_in_time,
)
from smsurv.response._leaks import warn_of_outcome_bands
from smsurv.response._sample import Sample, partition
from smsurv.response._survival import Survival, require_events
from smsurv.response._ties import tied
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate, estimate
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import serial_blas, workers

# A fit holds about five matrices of the design's size: 4 GB.
MAX_CELLS = 100_000_000
_BYTES_PER_CELL = 40
# The bulk of a column lies between these quantiles, which this many rows give well enough.
_BULK = (0.05, 0.95)
_BULK_ROWS = 200
# A design this narrow is never refused: its size is then that of the data.
_ALWAYS_ALLOWED_COLUMNS = 50
# The design is built on blocks of this many rows.
_BLOCK_ROWS = 50_000
# A direction with less information per event is one that the risk sets do not see.
_NO_INFORMATION = 1e-12
# A parameter that moves by less than this share along a flat direction is no part of it.
_LEAST_MOVE = 1e-4


class _RiskProcess(Process):
    """A process whose baseline is free, so that no smooth of time can miss its events."""

    @property
    def time_margins(self) -> list[Margin]:
        return []


def _centre(x: Floats) -> Floats:
    """The mean of each column but the constant, kept within the bulk of its values.

    An outlier would drag a mean so far that the risks of all the other rows underflow.
    """
    with serial_blas:
        means = np.ones(len(x)) @ x / len(x)
    stride = max(len(x) // _BULK_ROWS, 1)
    lowest, highest = np.quantile(x[::stride], _BULK, axis=0)
    centre = np.clip(means, lowest, highest)
    centre[0] = 0
    return centre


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
    """A right side, as a dense matrix.

    Attributes
    ----------
    survival : Survival
        The response, with the times that differ by rounding error alone tied.
    x : ndarray of shape (nobs, raw)
        The raw columns, without their functions of time, less `centre`. The first is the constant,
        and stays 1.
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
        cls, right: RightSide, sample: Sample, survival: Survival, intercept: bool = False
    ) -> "RiskDesign":
        """Learn a right side from the rows."""
        check_time_terms(right)
        require_events(survival.event, sample.weights(), survival.label)
        warn_of_outcome_bands(right, sample, survival)
        start, stop = tied(survival.start, survival.stop)
        span = (float(start.min()), float(stop.max()))
        blocks = partition(len(stop), block_rows=_BLOCK_ROWS)
        training = Training(sample.table, stop, np.flatnonzero(survival.event), span, blocks)
        hazard = build_beside_baseline(right, training, intercept)
        strata, codes = Strata.learn(right, training)
        _check_size(hazard, len(stop))

        x = np.vstack([columns_without_time(block) for block in hazard.rows])
        centre = _centre(x)
        x -= centre
        survival = replace(survival, start=start, stop=stop)
        return cls(survival, replace(hazard, rows=[]), x, centre, strata, codes)

    def process(self, sample: Sample) -> Process:
        """The response and the parameters. The rows are in `x`, so the process has no blocks."""
        return _RiskProcess(self.survival, self.hazard, sample.table, [])

    @property
    def time(self) -> TimeColumns | None:
        """How the columns depend on time, if any does."""
        design = self.hazard.design
        return time_columns(design) if varies_in_time(design) else None

    def columns_at_exit(self) -> Floats:
        """`x`, with its functions of time at each row's exit."""
        return self.x if self.time is None else self.x * self.time.multipliers(self.survival.stop)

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
        """Each row's stratum, known by its earliest exit, which no relabelling changes.

        If strata share that time, they are told apart by the sums of the ranks of their exits.
        """
        earliest = np.full(len(self.strata), np.inf)
        np.minimum.at(earliest, self.codes, self.survival.stop)
        if len(np.unique(earliest)) == len(earliest):
            return [earliest[self.codes]]
        # Whole numbers add up exactly, in any order of the rows.
        _, ranks = np.unique(self.survival.stop, return_inverse=True)
        rank_sums = np.bincount(self.codes, ranks + 1)
        return [earliest[self.codes], rank_sums[self.codes]]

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
        if not np.isfinite(information).all():
            return
        least_information = _NO_INFORMATION * block.sets.sizes.sum()
        # The working columns have a unit spread over the rows.
        to_raw = coordinates.to_raw[:, unpenalized]
        values, vectors = np.linalg.eigh(to_raw.T @ information @ to_raw)
        flat = vectors[:, values < least_information]
        if flat.size:
            refuse_unseen_islands(self.hazard.design, to_raw @ flat[:, 0])
            self._refuse_flat(coordinates.to_reported[:, unpenalized], flat, len(block.sets.grid))
        if len(self.strata) > 1 and len(coordinates.penalties):
            self._warn_of_absorbed_terms(information, least_information)

    def _warn_of_absorbed_terms(self, information: Floats, least_information: float) -> None:
        """Warn of each penalized term none of whose raw columns varies within a risk set."""
        coordinates = self.coordinates
        mean_squares = np.einsum("ij,ij->j", self.x, self.x) / len(self.x)
        is_informed = (np.diag(information) > least_information * mean_squares) & (mean_squares > 0)
        for term in coordinates.terms:
            is_read = coordinates.design[:, term.columns].any(axis=1)
            if term.kind in ("smooth", "random") and not is_informed[is_read].any():
                warn(
                    f"{term.label} is constant within each stratum, so the baselines already hold "
                    "it, and the data say nothing of it. Remove it, or the strata.",
                    SpecificationWarning,
                )

    def _refuse_flat(self, to_reported: Floats, directions: Floats, event_times: int) -> None:
        """Name the reported parameters that move along some flat directions.

        The `directions`, (q, r), are orthonormal in the working parameters, which `to_reported`,
        (p, q), maps to the reported ones. Each move is measured against the largest that a unit
        step could cause, so the units of the columns do not matter.
        """
        moves = np.linalg.norm(to_reported @ directions, axis=1)
        is_moved = moves > _LEAST_MOVE * np.linalg.norm(to_reported, axis=1)
        names = [self.coordinates.names[place] for place in np.flatnonzero(is_moved).tolist()]
        what = listing(names)
        if len(names) != directions.shape[1]:
            what = f"A combination of {what}"
        cause = "a function of time, or varies only where there are no events"
        if len(self.strata) > 1:
            cause = "constant within each stratum, or varies only in a stratum with no events"
        advice = ""
        if self.time is not None:
            advice = (
                " The baseline holds every function of time alone: write s(t, by=x) with a numeric "
                "x, such as a 0/1 column for each level but one, and ti(t, x) in place of te()."
            )
        raise ValueError(
            f"{what} is constant among the rows at risk at each of the "
            f"{count(event_times, 'event time')}, as when it is {cause}. Its effect cannot be "
            f"estimated: remove it, or drop or merge the rows that it stands for.{advice}"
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
        correction: Correction | None = None,
    ) -> PartialBlock:
        """The partial likelihood over some risk sets."""
        if self.time is None:
            return PartialBlock(sets, self.x, self.centre, efron, correction)
        return VaryingBlock(sets, self.x, self.centre, efron, correction, self.time)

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
