"""A quick sample of the crossed cases. ``benchmarks/crossed.py`` runs thousands."""

import numpy as np
import pytest
from crossed import invariances
from crossed.cases import Case, covering_sample
from crossed.checks import CHECKS, Check
from crossed.features import FEATURES
from every_model import CROSSED, EXAMPLES

import smsurv

SAMPLE = covering_sample(CROSSED)
CHECK_NAMED = {check.name: check for check in CHECKS}
FEATURE_NAMES = {feature.name for feature in FEATURES}


@pytest.mark.parametrize("case", SAMPLE, ids=lambda case: f"{case.number}-{case.variant.model}")
def test_a_case(case):
    findings = case.run()
    assert not any(finding.is_failure for finding in findings), case.report(findings)


def test_the_sample_covers_every_model_feature_and_check():
    assert {case.variant.model for case in SAMPLE} == set(EXAMPLES)
    assert len({case.variant.label for case in SAMPLE}) == len(CROSSED)
    assert {check.name for case in SAMPLE for check in case.checks} == set(CHECK_NAMED)
    assert {feature.name for case in SAMPLE for feature in case.features} == FEATURE_NAMES


def test_every_declared_name_exists():
    for variant in CROSSED:
        assert variant.features <= FEATURE_NAMES, variant.label
        assert {*variant.checks, *variant.exempt} <= set(CHECK_NAMED), variant.label
    for feature in FEATURES:
        assert set(feature.spoils) <= set(CHECK_NAMED), feature.name


def verdicts(check):
    """Those of one check, on the plainest case."""
    case = Case(0, CROSSED[0], features=(), checks=(check,))
    return [finding.verdict for finding in case.run()]


@pytest.mark.parametrize(
    ("run", "verdict"),
    [
        (lambda study, rng: study.results.predict(study.new, [1], which="nothing"), "refused"),
        (lambda study, rng: np.ones(2) + np.ones(3), "crash"),
        (lambda study, rng: study.results.predict(study.new, [100]), "warning"),
    ],
)
def test_what_goes_amiss_is_told_apart(run, verdict):
    assert verdicts(Check("planted", run, 1)) == [verdict]


@pytest.mark.parametrize("name", ["saturated", "ranges", "survival"])
def test_a_planted_error_in_predictions_is_found(name, monkeypatch):
    predict = smsurv.SurvivalResults.predict
    assert verdicts(CHECK_NAMED[name]) == []
    monkeypatch.setattr(
        smsurv.SurvivalResults, "predict", lambda *args, **kwargs: 1.5 * predict(*args, **kwargs)
    )
    assert verdicts(CHECK_NAMED[name]) == ["wrong"]


def test_errors_that_are_too_large_by_half_are_found(monkeypatch):
    answers = invariances.answers

    def inflated(study, request):
        true = answers(study, request)
        if study.results.cov_type == "bootstrap":
            return true
        return true._replace(prediction_errors=1.5 * true.prediction_errors)

    monkeypatch.setattr(invariances, "answers", inflated)
    assert verdicts(CHECK_NAMED["bootstrap"]) == ["wrong"]
