"""Seasons and maps fitted to a Dask frame are those of the same rows in memory."""

import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster
from hazard_helpers import registry
from numpy.testing import assert_allclose

import smsurv

CHAIN = {area: [other for other in (area - 1, area + 1) if 0 <= other <= 12] for area in range(13)}
FORMULA = (
    "Surv(t, dead) ~ t + s(year + t, bs='cc', knots=[0, 1], k=4) + s(center(x), z, k=8) + "
    "s(g, bs='mrf', neighbors=CHAIN)"
)


def test_points_and_areas_come_from_all_the_partitions():
    # Sorted, so that each partition has areas of its own.
    data = registry(600).sort_values("g", ignore_index=True)
    stray = data.assign(g=data["g"].mask(data.index.isin([150, 550]), 99))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, **options)
    new = {"year": 2005.3, "x": [1, 3], "z": 0.5, "g": [0, 12]}
    predictions = []
    with cluster, Client(cluster):
        for frame in (dd.from_pandas(data, npartitions=3), data):
            res = smsurv.HazardModel.from_formula(FORMULA, frame).fit(smoothing=[5, 0.1, 3])
            predictions.append(res.get_prediction(new, [0.5, 4], "survival"))
        with pytest.raises(ValueError, match="g holds 99 in 2 rows"):
            smsurv.HazardModel.from_formula(FORMULA, dd.from_pandas(stray, npartitions=3))
    remote, local = predictions
    assert_allclose(remote.predicted, local.predicted, atol=1e-6)
    assert_allclose(remote.se, local.se, rtol=1e-4)
