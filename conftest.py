"""Settings for the tests and the docstrings' examples."""

import gc
import os

os.environ["MPLBACKEND"] = "Agg"
# The tests run side by side, and spinning BLAS threads would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    # The modules and the collected tests live to the end, so the collector need not scan them.
    gc.freeze()
