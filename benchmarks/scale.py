"""Time and peak memory as the rows, the groups and the threads grow.

Run ``python benchmarks/scale.py``; ``--ten-million`` adds a fit of that many rows, which takes a
few minutes. Each fit has a process of its own, whose peak includes the imports and the data.
"""

import argparse

import numpy as np
from _measuring import in_new_process, machine, peak_megabytes, print_row, registry, timed

import smsurv

TENSOR, HEADLINE = "te(t, age, yod)", "s(t) + te(t, age)"


def measure(right, rows, kind="HazardModel", group_size=50, fit=None):
    data, options = (
        registry(rows, group_size=group_size, variance=0.09 if group_size == 50 else 0.3),
        {},
    )
    left = "Surv(fu, dead)"
    if kind == "ExcessHazardModel":
        options = {"expected": "rate"}
    elif kind in ("CompetingRisksModel", "FineGrayModel"):
        data["dead"] *= 1 + np.arange(rows) % 2
        options = {"cause": 1} if kind == "FineGrayModel" else {}
    elif kind not in ("HazardModel", "CoxModel"):
        data, left = smsurv.simulate.joint_design_a(rows, seed=1), "Surv(start, stop, event)"
        options = {"groups": "id", "terminal": "death"}
    build, fit = getattr(smsurv, kind).from_formula, dict(fit or {})
    if kind == "HuangWangModel":
        fit["cov_kwds"] = {"n_boot": 10}
    seconds, res = timed(
        lambda: build(f"{left} ~ {right}", data, **options).fit(**fit), 5 if rows < 10**6 else 1
    )
    return seconds, peak_megabytes(), res.params.to_numpy()


def row(label, *arguments, against=None):
    seconds, memory, params = in_new_process(measure, *arguments)
    print_row(
        label,
        f"{seconds:.2f}",
        f"{memory:,.0f}",
        "" if against is None else f"{seconds / against[0]:.2f}",
    )
    return seconds, params


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ten-million", action="store_true")
    options = parser.parse_args()
    print(machine())
    print_row("fit", "seconds", "peak MB", "to row above")
    last = None
    for rows in (20_000, 200_000, 10**6, *[10**7] * options.ten_million):
        last = row(
            f"tensor3_net, {rows:,} rows",
            TENSOR,
            rows,
            "ExcessHazardModel",
            50,
            {"disp": rows > 10**6},
            against=last,
        )
    two = row(
        "tensor3, 200,000 rows, two threads", TENSOR, 200_000, "HazardModel", 50, {"n_jobs": 2}
    )
    one = row("  one thread", TENSOR, 200_000, "HazardModel", 50, {"n_jobs": 1}, against=two)
    print(f"  the same answer to the last bit: {np.array_equal(one[1], two[1])}")
    last = row(f"{HEADLINE}, 200,000 rows", HEADLINE, 200_000, "HazardModel", 2)
    row(
        "  with a frailty in 100,000 groups",
        f"{HEADLINE} + frailty(hospital)",
        200_000,
        "HazardModel",
        2,
        against=last,
    )
    last = row(
        "frailty, 10,000 groups of 2", f"{HEADLINE} + frailty(hospital)", 20_000, "HazardModel", 2
    )
    row(
        "  100,000 groups",
        f"{HEADLINE} + frailty(hospital)",
        200_000,
        "HazardModel",
        2,
        against=last,
    )
    last = row("re(), 1,000 levels of 20", "s(t) + age + re(hospital)", 20_000, "HazardModel", 20)
    row("  10,000 levels", "s(t) + age + re(hospital)", 200_000, "HazardModel", 20, against=last)
    for kind, right, rows in [
        ("CompetingRisksModel", "s(t) + s(age)", 20_000),
        ("CoxModel", "age + yod + sex + stage", 20_000),
        ("FineGrayModel", "age + yod + sex + stage", 20_000),
        ("MarginalIntensityModel", "s(t) + z1 + z2", 10_000),
        ("GhoshLinModel", "z1 + z2", 10_000),
        ("HuangWangModel", "z1 + z2", 10_000),
        ("JointFrailtyModel", "log(t) + z1 + z2", 2000),
    ]:
        last = row(f"{kind}, {rows:,} subjects", right, rows, kind)
        row(f"  {10 * rows:,}", right, 10 * rows, kind, against=last)


if __name__ == "__main__":
    main()
