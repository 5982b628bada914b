"""
An excess hazard fitted to a Dask frame
=======================================

A model takes a Dask frame as it takes a pandas one. Here the cluster is two processes on this
machine; for a real one, give ``Client`` the address of its scheduler. The results predict after the
cluster has closed. See :doc:`/guide/large_data`.
"""

import tempfile

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import smsurv

# Worker processes import this file, so the work must stand under this test.
if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), tempfile.TemporaryDirectory() as folder:
        dd.from_pandas(smsurv.datasets.load("cancer"), npartitions=4).to_parquet(folder)
        model = smsurv.ExcessHazardModel.from_formula(
            "Surv(t, dead) ~ s(t) + age + stage",
            dd.read_parquet(folder),
            expected="rate",
            adaptive=True,
        )
        res = model.fit()
    print(res.summary())
    patients = {"age": 70, "stage": ["I", "II", "III"]}
    res.get_prediction(patients, np.linspace(0, 10, 101), which="survival").plot()
