"""The likelihood-ratio test of a fit against a special case of it."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import listing, warn
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._exposed import with_fitted_exposures
from smsurv.results._nesting import HazardFit, has_same_baseline, lies_within
from smsurv.results._predicting import Predicting
from smsurv.results._record import Description, FitRecord

# The p-value takes at least these degrees of freedom. With hardly any, as when a smooth shrinks
# away, a chi-square distribution would call the smallest gain significant.
_FEWEST_DEGREES = 0.5


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: float


def check_comparable(descriptions: Sequence[Description]) -> None:
    """Refuse fits whose likelihoods are of different kinds, or of different rows."""
    first = descriptions[0]
    for place, other in enumerate(descriptions[1:], 2):
        if other.kind != first.kind:
            raise ValueError(
                f"Fits 1 and {place} are of different kinds, {first.kind} and {other.kind}, so "
                "their likelihoods are not on one scale. Compare models of one kind."
            )
        if other.fingerprint != first.fingerprint:
            raise ValueError(
                f"Fits 1 and {place} are not on the same rows ({first.nobs:,} and {other.nobs:,}), "
                "or differ in their times, events, strata, weights or expected rates. Give every "
                "fit the same strata(), and if a covariate has missing values, drop those rows for "
                "every fit."
            )


def _check_likelihood(record: FitRecord) -> None:
    """Refuse a fit whose likelihood ratio has no chi-square distribution."""
    instead = "Test the terms with wald_test or wald_test_terms."
    if np.isnan(record.llf):
        raise ValueError(f"A {record.description.title} has no likelihood. {instead}")
    if record.qic is not None:
        raise ValueError(
            f"The likelihood of a {record.description.title} is a working one, so its ratio is not "
            f"chi-square. {instead}"
        )
    if record.cov_type.startswith("cluster") or record.cov_type == "bootstrap":
        raise ValueError(
            f"With cov_type={record.cov_type!r}, the sandwich or the bootstrap stands in for a "
            f"likelihood that does not hold, so its ratio is not chi-square. {instead}"
        )
    if np.isnan(record.edf_corrected):
        raise ValueError(
            "Under LCV there are no corrected degrees of freedom, which the test needs. Fit both "
            "models with criterion='laml'."
        )


def _variance_labels(record: FitRecord) -> list[str]:
    return [] if record.variances is None else sorted(record.variances.table.index)


def _check_same_variances(record: FitRecord, restricted: FitRecord) -> None:
    labels = _variance_labels(record)
    restricted_labels = _variance_labels(restricted)
    if labels != restricted_labels:
        raise ValueError(
            f"The fits differ in their frailties or random effects: [{listing(labels)}] against "
            f"[{listing(restricted_labels)}]. A variance of zero is on the boundary, where the "
            "ratio is not chi-square: use test_frailty."
        )


def _term_labels(record: FitRecord) -> set[str]:
    return {term.label for term in record.terms}


class Comparing(Predicting):
    """The test of a results object against another."""

    def _rows_to_compare(self, need: str) -> pd.DataFrame:
        """The rows on which the designs of two fits are compared."""
        return self._fitted_rows(need).sample().kept()

    def _hazard_fit(self, engine: PredictionEngine, key: Hashable) -> HazardFit:
        """One of the hazards, from our engine or from a copy that holds the exposures."""
        return HazardFit.of(self._record, engine, key)

    def _has_terms_of(self, restricted: "Comparing") -> bool:
        """Whether `restricted` only leaves out some of our terms."""
        sizes = {term.label: term.size for term in self._record.terms}
        return all(sizes.get(term.label) == term.size for term in restricted._record.terms)

    def _holds(self, restricted: "Comparing") -> bool:
        """Whether the hazards of `restricted` are special cases of ours."""
        quantities = self._engine.quantities
        if set(quantities.hazards) != set(restricted._engine.quantities.hazards):
            return False
        of_frailties = [term for term in restricted._record.terms if term.kind == "extra"]
        if not {term.label for term in of_frailties} <= _term_labels(self._record):
            return False
        has_terms = self._has_terms_of(restricted)
        need = "Unless restricted only leaves out terms, compare_lr_test"
        pairs = []
        for key in quantities.hazards:
            larger = self._hazard_fit(self._engine, key)
            smaller = restricted._hazard_fit(restricted._engine, key)
            if not has_same_baseline(larger, smaller):
                return False
            if has_terms and not (larger.offsets.any() or smaller.offsets.any()):
                continue
            larger = self._hazard_fit(with_fitted_exposures(self, need)._engine, key)
            exposed = with_fitted_exposures(restricted, need)
            smaller = restricted._hazard_fit(exposed._engine, key)
            pairs.append((larger, smaller))
        if not pairs:
            return True
        return lies_within(pairs, self._rows_to_compare(need), quantities.steps)

    def compare_lr_test(self, restricted: "Comparing") -> LikelihoodRatioTest:
        """Test this model against a special case of it, by a likelihood ratio.

        The degrees of freedom are the difference in ``edf_corrected``, which without penalties
        is the number of further parameters. With penalties the test is approximate, and its
        p-value takes at least half a degree of freedom.

        Parameters
        ----------
        restricted : SurvivalResults
            A fit of the same kind to the same rows, whose terms this model can reproduce. A
            penalized smooth counts as holding any function of its variables.

        Returns
        -------
        statistic, pvalue, df : float
            A named tuple, in the order of statsmodels.

        Raises
        ------
        ValueError
            If the fits are not nested, or the ratio is not chi-square: under a working likelihood,
            a sandwich or a bootstrap, or between different frailties, for which see `test_frailty`.
        """
        if not isinstance(restricted, Comparing):
            raise TypeError("restricted must be the results of fit(), of the smaller model.")
        record = self._record
        other = restricted._record
        check_comparable([record.description, other.description])
        _check_likelihood(record)
        _check_likelihood(other)
        _check_same_variances(record, other)
        if not self._holds(restricted):
            raise ValueError(
                "The fits are not nested: restricted has terms that this model cannot reproduce. "
                "Call the test on the larger model, or use smsurv.compare."
            )
        if any(term.penalized for term in [*record.terms, *other.terms]):
            df = record.edf_corrected - other.edf_corrected
            is_larger = not _term_labels(record) <= _term_labels(other)
        else:
            df = float(len(record.params) - len(other.params))
            is_larger = df > 0
        if not is_larger:
            raise ValueError(
                "This model adds nothing to restricted, so there is nothing to test. Call the test "
                "on the larger of two nested models."
            )
        if record.failure or other.failure:
            warn("A fit that this test compares did not converge.", ConvergenceWarning)
        statistic = max(0.0, 2 * float(record.llf - other.llf))
        pvalue = chdtrc(max(df, _FEWEST_DEGREES), statistic)
        return LikelihoodRatioTest(statistic, float(pvalue), float(df))
