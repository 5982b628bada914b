"""
Rows that stay on the workers
=============================

The same formula fits a Dask frame. Here the cluster is two processes on this machine; for a real
one, give ``Client`` the address of its scheduler.
"""

import tempfile

import dask.dataframe as dd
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
            "Surv(t, dead) ~ te(t, age) + stage + frailty(id)",
            dd.read_parquet(folder),
            expected="rate",
            adaptive=True,
        )
        res = model.fit()
    print(res.summary())
