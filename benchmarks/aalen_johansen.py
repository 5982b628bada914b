"""The Aalen-Johansen estimate with its standard errors, beside ``survfit`` of R's survival.

Run ``python benchmarks/aalen_johansen.py``. Each time is the CPU time on one thread, from a data
frame to the estimates and errors of every state at three times. It needs ``Rscript`` for the peer.
"""

import argparse
import io
import shutil
import subprocess
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _replicates import print_table

from smsurv import nonparametric, simulate

LOG_HAZARDS = {
    "home->ward": lambda t, x: -0.5 - 0.1 * t,
    "ward->home": lambda t, x: 0.8 + 0.5 * (t - x["entered"]),
    "home->dead": lambda t, x: -2.6 + 0.05 * t,
    "ward->dead": lambda t, x: -1.5,
}
TIMES = [1, 3, 5]
RUNS = 3
# It prints its CPU seconds, then the estimates and then the errors, over states and times.
PEER = """
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
d$event <- factor(ifelse(d$to == d$state, "none", d$to), c("none", "home", "ward", "dead"))
d$state <- factor(d$state, c("home", "ward", "dead"))
used <- system.time({
  fit <- survfit(Surv(start, stop, event) ~ 1, d, id = id, istate = state, timefix = FALSE)
  table <- summary(fit, times = c(1, 3, 5))
})
cat(format(c(used[1] + used[2], table$pstate, table$std.err), digits = 15), sep = "\\n")
"""


def draw(subjects: int) -> pd.DataFrame:
    """Stays at home and in a ward, followed for up to six years."""
    rng = np.random.default_rng(0)
    return simulate.multi_state(subjects, LOG_HAZARDS, rng.uniform(2, 6, subjects), seed=rng)


def estimate(stays: pd.DataFrame) -> pd.DataFrame:
    """Our table of the states at the three times."""
    formula = "Stay(start, stop, state, to) ~ 1"
    res = nonparametric.aalen_johansen(formula, stays, transitions=list(LOG_HAZARDS), groups="id")
    return res.summary_frame(TIMES)


def run_peer(stays: pd.DataFrame) -> tuple[float, np.ndarray]:
    """The CPU seconds of ``survfit``, and its estimates followed by its errors."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stays.csv"
        stays.to_csv(path, index=False)
        script = Path(folder) / "peer.R"
        script.write_text(PEER)
        printed = subprocess.check_output(["Rscript", script, path], text=True)
    numbers = np.loadtxt(io.StringIO(printed))
    return numbers[0], numbers[1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs="+", default=[5000, 50_000])
    parser.add_argument("--peer-up-to", type=int, default=10_000, help="survfit is quadratic")
    options = parser.parse_args()
    rows = []
    for subjects in options.subjects:
        stays = draw(subjects)
        seconds = min(
            timeit.Timer(partial(estimate, stays), timer=time.process_time).repeat(RUNS, 1)
        )
        comparison = ["", "", ""]
        if subjects <= options.peer_up_to and shutil.which("Rscript"):
            peer_seconds, peer_values = run_peer(stays)
            values = estimate(stays)[["predicted", "se"]].to_numpy().T.ravel()
            difference = np.abs(values - peer_values).max()
            comparison = [
                f"{peer_seconds:.2f}",
                f"{peer_seconds / seconds:.0f}",
                f"{difference:.0e}",
            ]
        rows.append([f"{subjects:,}", f"{len(stays):,}", f"{seconds:.3f}", *comparison])
    print_table(["Subjects", "Stays", "Seconds", "survfit", "Ratio", "Largest difference"], rows)


if __name__ == "__main__":
    main()
