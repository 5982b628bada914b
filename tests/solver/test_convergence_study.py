"""The study of convergence runs, and the cases of it that once failed converge."""

import importlib
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def study(monkeypatch):
    if not BENCHMARKS.is_dir():
        pytest.skip("the benchmarks are not installed with the package")
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("convergence")


@pytest.mark.parametrize(
    ("number", "family"),
    [
        pytest.param(108, "Hazard", id="circling in a flat valley"),
        pytest.param(1051, "Excess hazard, registry", id="a pole of LAML"),
        pytest.param(1955, "Excess hazard, fading", id="a pole of LCV"),
    ],
)
def test_a_hard_case_converges(study, number, family):
    outcome = study.run(number)
    assert outcome.family == family
    assert outcome.converged and not outcome.faulty, outcome.message
