"""How near the main kernel comes to this machine's arithmetic limit, on one core.

Run ``python benchmarks/arithmetic.py``. The limit is the best rate of a large BLAS matrix product.
The kernel is the product that sums the information of ``te(t, age, year)`` over a block of rows.
It is timed with each set of instructions that the processor has. The portable one calls BLAS.
"""

import timeit

import numpy as np
from _measuring import machine
from threadpoolctl import threadpool_limits

from smsurv._ext.dispatch import use_instructions
from smsurv._ext.products import pair_sums

ROWS = 5000
PAIRS = 15
SIDE = 2000


def rate(call, operations):
    return operations / min(timeit.repeat(call, number=1, repeat=20)) / 1e9


def main():
    rng = np.random.default_rng(0)
    square = rng.random((SIDE, SIDE))
    values, left, right = rng.random((3, ROWS, PAIRS))
    weights = np.ones(ROWS)
    print(machine())
    with threadpool_limits(1):
        limit = rate(lambda: square @ square, 2 * SIDE**3)
        print(f"limit {limit:.1f} GFLOP/s")
        for name in ("avx512", "avx2", "portable"):
            if use_instructions(name) != name:
                continue
            kernel = rate(
                lambda: pair_sums(values, weights, left, right, False), 2 * ROWS * PAIRS**3
            )
            print(f"{name} kernel {kernel:.1f} GFLOP/s: {kernel / limit:.0%}")


if __name__ == "__main__":
    main()
