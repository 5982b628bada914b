"""Settings for the tests and the docstrings' examples."""

import os

os.environ["MPLBACKEND"] = "Agg"
# The tests run side by side, and spinning BLAS threads would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
