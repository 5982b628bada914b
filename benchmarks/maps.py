"""The time of a map of 400 hospitals, against mgcv's, and of a season and a thin plate.

    python benchmarks/maps.py [--peer]

The times are seconds of CPU on one thread, for a fit with its summary. With --peer it also runs
``bam(discrete=TRUE)`` on quarters of a year, which approximates the first model.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _measuring import best_duration, machine, print_row, registry

import smsurv

PATIENTS = 20_000
# The hospitals lie on a square lattice with this many on a side.
SIDE = 20
# The map should be this many times as fast as the peer's.
TARGET = 5
MAP = "s(hospital, bs='mrf', neighbors=graph)"
TERMS = {
    "map of 400 areas": MAP,
    "the same, with re()": f"{MAP} + re(hospital)",
    "current season": "s(yod + t, bs='cc', knots=[0, 1])",
    "thin plate of 20,000 points": "s(east, north)",
}
PEER = """
suppressMessages({library(survival); library(mgcv)})
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
links <- read.csv(arguments[2])
d$hospital <- factor(d$hospital)
graph <- split(links$neighbor + 1, links$area)
took <- system.time({
  rows <- survSplit(Surv(fu, dead) ~ ., d, cut = seq(0.25, 4.75, 0.25))
  rows <- transform(rows, t = tstart + 0.125, exposure = log(fu - tstart))
  fit <- bam(dead ~ s(t, bs = "cr") + age + s(hospital, bs = "mrf", xt = list(nb = graph)),
             family = poisson, offset = exposure, data = rows, discrete = TRUE)
})
cat(took[["user.self"]] + took[["sys.self"]], sum(fit$edf))
"""


def lattice() -> pd.DataFrame:
    """Each hospital with each of those north, south, east and west of it."""
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    steps = np.abs(row[:, None] - row) + np.abs(column[:, None] - column)
    area, neighbor = np.nonzero(steps == 1)
    return pd.DataFrame({"area": area, "neighbor": neighbor})


def patients() -> pd.DataFrame:
    """The registry, in which each patient lives somewhere in the square of the hospital."""
    data = registry(PATIENTS)
    row, column = np.divmod(data["hospital"], SIDE)
    rng = np.random.default_rng(1)
    return data.assign(east=column + rng.random(PATIENTS), north=row + rng.random(PATIENTS))


def fit(term: str, data: pd.DataFrame, graph: dict[int, list[int]]) -> smsurv.SurvivalResults:
    formula = f"Surv(fu, dead) ~ s(t) + age + {term}"
    return smsurv.HazardModel.from_formula(formula, data).fit(n_jobs=1)


def run_peer(data: pd.DataFrame, links: pd.DataFrame) -> list[float]:
    """The peer's seconds of CPU, and its effective degrees of freedom."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("peer.R", "patients.csv", "links.csv")]
        paths[0].write_text(PEER)
        data[["fu", "dead", "age", "hospital"]].to_csv(paths[1], index=False)
        links.to_csv(paths[2], index=False)
        output = subprocess.run(["Rscript", *paths], capture_output=True, text=True, check=True)
    return [float(figure) for figure in output.stdout.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", action="store_true", help="also time mgcv, with Rscript")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    data = patients()
    links = lattice()
    graph = links.groupby("area")["neighbor"].apply(list).to_dict()

    print(machine())
    print_row("s(t) + age, and", "CPU seconds")
    seconds = {}
    for name, term in TERMS.items():
        seconds[term] = best_duration(partial(fit, term, data, graph), options.runs).cpu_seconds
        print_row(name, f"{seconds[term]:.2f}")
    if options.peer:
        peer_seconds, peer_edf = run_peer(data, links)
        print_row("map of 400 areas, by bam", f"{peer_seconds:.2f}")
        print(
            f"The map is {peer_seconds / seconds[MAP]:.1f} times as fast; the target is {TARGET}."
        )
        print(f"Its edf is {fit(MAP, data, graph).edf:.1f}, and the peer's {peer_edf:.1f}.")


if __name__ == "__main__":
    main()
