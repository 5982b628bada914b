"""CPU seconds of a Weibull and a spline cure model of net survival, on 5,971 patients.

Usage: python benchmarks/cure.py [--patients colrec.csv --rates slopop.csv]

The two files are relsurv's ``colrec`` and ``slopop``, in years, which are not ours to hand on. The
patients need ``time``, ``dead``, ``age``, ``year``, ``sex`` and ``site``, and the rates ``age``,
``year``, ``sex`` and ``rate``. Without the files, a simulated registry of that size stands in.

The Weibull fit must be five times as fast as that of cuRe 1.1.1, as the exit status tells.
cuRe is not run here: its seconds were measured once, on ``colrec``.
"""

import argparse
import sys
import time
from typing import Any

import pandas as pd
from _measuring import check_converged

import smsurv

PATIENTS = 5971
# fit.cure.model(dist="weibull", link="logit", bhazard=), with BFGS.
CURE_PACKAGE_SECONDS = 2.0
TARGET_RATIO = 5
REPEATS = 5
WEIBULL = {"formula": "Surv(time, dead) ~ log(t) + decades + site", "cure": "decades + sex"}
SPLINE = {
    "formula": "Surv(time, dead) ~ s(t) + decades + site",
    "cure": "s(age) + sex",
    "cure_time": 10,
}


def cpu_seconds(model: dict[str, Any], patients: pd.DataFrame, expected: Any) -> float:
    """The least CPU time of some runs, from the formula to the results."""
    seconds = []
    for _ in range(REPEATS):
        began = time.process_time()
        res = smsurv.CureModel.from_formula(data=patients, expected=expected, **model).fit(n_jobs=1)
        seconds.append(time.process_time() - began)
        check_converged(res)
    return min(seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=pd.read_csv)
    parser.add_argument("--rates", type=pd.read_csv)
    options = parser.parse_args()
    patients = options.patients
    if patients is None:
        simulated = smsurv.simulate.cancer_registry(PATIENTS, variance=0, seed=1)
        patients = simulated.rename(columns={"t": "time", "stage": "site"})
    patients = patients.assign(decades=(patients["age"] - 70) / 10)
    rates = smsurv.datasets.load("life_table") if options.rates is None else options.rates
    expected = smsurv.LifeTable.from_frame(rates, rate="rate", by=["sex"]).match()

    weibull = cpu_seconds(WEIBULL, patients, expected)
    ratio = CURE_PACKAGE_SECONDS / weibull
    print(f"Weibull: {weibull:.3f} s, which is {ratio:.0f} times as fast as cuRe's recorded time.")
    print(f"Smooths in both parts: {cpu_seconds(SPLINE, patients, expected):.2f} s.")
    return 0 if ratio >= TARGET_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
