"""An adaptive fit to a Dask frame is that of the same rows in memory."""

import dask.dataframe as dd
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import smsurv


def test_knots_and_covariance_come_from_all_the_partitions():
    # Sorted, so that the first partition has no event.
    data = smsurv.datasets.load("cancer").iloc[:900].sort_values("dead", ignore_index=True)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, **options)
    predictions = []
    with cluster, Client(cluster):
        for frame in (dd.from_pandas(data, npartitions=5), data):
            model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t)", frame, adaptive=True)
            predictions.append(model.fit().get_prediction(None, [0.05, 0.5, 4], "survival"))
    remote, local = predictions
    assert_allclose(remote.predicted, local.predicted, atol=1e-6)
    assert_allclose(remote.se, local.se, rtol=1e-4)
