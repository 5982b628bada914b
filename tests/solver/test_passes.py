"""Threads, blocks and progress."""

import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import smsurv
from smsurv.likelihood._hazard import HazardBlock
from smsurv.response import _sample
from smsurv.solver import _passes
from smsurv.solver._workers import workers

DATA = smsurv.datasets.load("cancer").iloc[:1500]
FORMULA = "Surv(t, dead) ~ te(t, age, k=4) + sex"


@pytest.mark.parametrize("frailty", ["", " + frailty(id)"])
def test_the_answer_does_not_depend_on_threads_or_blocks(monkeypatch, frailty):
    whole = smsurv.HazardModel.from_formula(FORMULA + frailty, DATA).fit(cov_type="cluster")
    monkeypatch.setattr(_sample, "BLOCK_ROWS", 400)
    model = smsurv.HazardModel.from_formula(FORMULA + frailty, DATA)
    one, three = (model.fit(cov_type="cluster", n_jobs=jobs) for jobs in (1, 3))
    assert one.params.equals(three.params) and one.bse.equals(three.bse) and one.llf == three.llf
    assert_allclose(one.params, whole.params, atol=1e-5)
    assert_allclose(one.bse, whole.bse, rtol=1e-4)


@pytest.mark.parametrize("jobs", [1, 2])
def test_no_more_threads_than_asked_for(monkeypatch, jobs):
    monkeypatch.setattr(_sample, "BLOCK_ROWS", 200)
    evaluate, threads, blas = HazardBlock.evaluate, set(), set()

    def watched(self, raw):
        threads.add(threading.get_ident())
        if not blas:
            blas.update(
                own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"
            )
        return evaluate(self, raw)

    monkeypatch.setattr(HazardBlock, "evaluate", watched)
    with threadpool_limits(2):
        before = threadpool_info()
        smsurv.HazardModel.from_formula("Surv(t, dead) ~ t", DATA).fit(n_jobs=jobs)
        assert threadpool_info() == before
    assert len(threads) <= jobs and blas == {1}


def test_an_interrupt_leaves_the_other_blocks_undone():
    started, release = [], threading.Event()

    def block(number):
        started.append(number)
        release.wait(0.01)

    with pytest.raises(KeyboardInterrupt), workers(2) as pool:
        for _ in pool.map(block, range(5000)):
            signal.default_int_handler(signal.SIGINT, None)
    assert len(started) < 2500


def test_progress_is_shown_only_if_asked_for(capsys):
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t)", DATA)
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit(disp=True)
    shown = capsys.readouterr().err
    assert "pass 3" in shown and "LAML" in shown and "converged" in shown


@pytest.mark.parametrize("jobs", [0, -2, 1.5])
def test_a_bad_thread_count(jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        smsurv.HazardModel.from_formula("Surv(t, dead) ~ 1", DATA).fit(n_jobs=jobs)


def test_a_straight_line_is_convergence():
    drawn = smsurv.simulate.survival(3000, lambda t, x: -1 + 0.3 * t, 3, seed=2)
    smooth, line = (
        smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {own}", drawn).fit()
        for own in ("s(t)", "t")
    )
    assert smooth.converged and np.isfinite(smooth.bse).all()
    assert_allclose([smooth.edf, smooth.llf], [2, line.llf], atol=1e-3)


def test_a_start_from_a_few_blocks_and_clusters_summed_in_ranges(monkeypatch):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}, "n_jobs": 1}
    formula = "Surv(t, dead) ~ s(t, k=5) + age"
    whole = smsurv.HazardModel.from_formula(formula, DATA).fit(**options)
    monkeypatch.setattr(_sample, "BLOCK_ROWS", 15)
    monkeypatch.setattr(_passes, "CLUSTER_SUMS", 400)
    apart = smsurv.HazardModel.from_formula(formula, DATA.sort_values("id")).fit(**options)
    assert_allclose(apart.llf, whole.llf, atol=1e-4)
    assert_allclose(apart.bse, whole.bse, rtol=1e-4)


@pytest.mark.parametrize("criterion", ["laml", "lcv"])
@pytest.mark.parametrize("order", ["t", "dead", "age"])
def test_a_search_that_starts_on_a_sample_of_sorted_rows_ends_the_same(
    monkeypatch, order, criterion
):
    data = smsurv.datasets.load("cancer").iloc[:5000].sort_values(order)
    formula = "Surv(t, dead) ~ s(t, k=5) + s(age, k=4) + sex"
    whole = smsurv.HazardModel.from_formula(formula, data).fit(criterion=criterion)
    monkeypatch.setattr(_sample, "BLOCK_ROWS", 500)
    monkeypatch.setattr(_passes, "_FEWEST_BLOCKS_TO_THIN", 10)
    sampled = smsurv.HazardModel.from_formula(formula, data).fit(criterion=criterion, n_jobs=1)
    assert_allclose((sampled.params - whole.params) / whole.bse, 0, atol=1e-3)
    assert_allclose(sampled.bse, whole.bse, rtol=1e-3)
    assert_allclose(sampled.martingale_residuals, whole.martingale_residuals, atol=1e-4)


def test_the_sample_for_a_start_is_spread_over_all_the_rows():
    blocks = _passes.with_spread_sample(np.split(np.arange(10_000), 100))
    assert np.array_equal(np.sort(np.concatenate(blocks)), np.arange(10_000))
    assert {len(block) for block in blocks} == {100}
    sample = np.concatenate(blocks[:: _passes._thinning_stride(100)])
    assert np.array_equal(sample // 25, np.arange(400))
