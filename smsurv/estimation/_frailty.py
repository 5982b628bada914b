"""What a model needs in order to take the term ``frailty(g)``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.estimation._fit import Fit
from smsurv.estimation._record_builder import RecordBuilder, Variance, log_variance
from smsurv.formula._parse import RightSide
from smsurv.likelihood._block import Block
from smsurv.likelihood._laws import SMALLEST_VARIANCE
from smsurv.models._base import SurvivalModel
from smsurv.prediction._one_hazard import FittedFrailty
from smsurv.response._frailty import FrailtyTerm
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood, Workers

START_VARIANCE = 0.5


def variance_parameter(label: str) -> Coordinates:
    """The logarithm of a frailty's variance."""
    return Coordinates.extra(f"log_var[{label}]", "variance", np.log(SMALLEST_VARIANCE), max_step=2)


class SharedFrailty(SurvivalModel):
    """For a model of one hazard. The frailty's log variance is its last parameter."""

    def _share(self, right: RightSide, frailty: FrailtyTerm | None) -> FrailtyTerm | None:
        self._frailty, self._order = frailty, [call.label for call in right.named("re", "frailty")]
        if frailty is not None:
            frailty.check_constant(self._weights, "A weight", "since it repeats the whole group")
            self._extras, self._clusters = [variance_parameter(frailty.label)], frailty.codes
        return frailty

    def _reduced_model(self, fit: Fit) -> tuple[Sequence[Block], Floats]:
        """The likelihood without the frailty, and reported parameters to start it from."""
        raise NotImplementedError

    def _reduced_likelihood(self, fit: Fit, pool: Workers) -> tuple[Likelihood, Floats]:
        blocks, start = self._reduced_model(fit)
        return Likelihood(blocks, pool), start

    def _without_frailty(
        self, fit: Fit, reduced: FitRecord | None, pool: Workers
    ) -> tuple[float, Sequence[float]]:
        self._require_data()
        if not fit.estimate.free[-1]:
            return fit.estimate.llf_penalized, (0.5, 0.5)
        likelihood, start = self._reduced_likelihood(fit, pool)
        plain = self._hazard_coordinates(fit.options.select)[0]
        return fit.refit(likelihood, plain, plain.working(start)), (0.5, 0.5)

    def _check_clusters(self, clusters: Ints) -> None:
        if self._frailty is not None:
            self._frailty.check_constant(clusters, "The cluster", "whose rows are not independent")

    def _report_frailty(self, report: RecordBuilder, modes: Floats) -> FittedFrailty:
        """Add the variance and the groups' predicted effects to the report."""
        frailty, fit = self._frailty, report.fit
        assert frailty is not None
        variance, error = log_variance(fit, report.covariance, -1)
        effects = pd.Series(modes * bool(variance), frailty.levels.rename(frailty.group.text))
        entry = Variance(frailty.label, frailty.dist, variance, error, effects)
        report.variances.insert(self._order.index(frailty.label), entry)
        return FittedFrailty(
            frailty.dist, len(fit.raw) - 1 if variance else None, frailty.group, effects
        )

    def _frailty_notes(self) -> list[str]:
        return [] if self._frailty is None else ["The ratios compare subjects of equal frailty."]
