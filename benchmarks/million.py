"""Streams a million dense 10×20 LPs with a shared A, and checks a sample against HiGHS."""

from __future__ import annotations

import argparse

import numpy as np
import scipy.optimize

import jaxlp
from benchmarks.timing import peak_bytes, timed

_SAMPLE = 500


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000)
    count, rng = parser.parse_args().count, np.random.default_rng(0)
    A = rng.normal(size=(10, 20))
    b = rng.uniform(0.1, 2, (count, 20)) @ A.T
    c = rng.normal(size=(count, 10)) @ A + rng.uniform(0.1, 2, (count, 20))

    seconds, solution = timed(lambda: jaxlp.solve_batch(jaxlp.LP(c, A_eq=A, b_eq=b)))
    sample = rng.integers(count, size=_SAMPLE)
    expected = np.array([scipy.optimize.linprog(c[k], A_eq=A, b_eq=b[k]).fun for k in sample])
    error = np.max(np.abs(solution.fun[sample] - expected) / np.abs(expected))
    print(f"{solution.summary()} in {seconds:.1f} s, compilation included")
    print(f"peak memory {peak_bytes() / 1e9:.2f} GB, inputs and outputs included")
    print(f"worst relative error of {_SAMPLE} objectives against HiGHS: {error:.0e}")
    return int(not (solution.success.all() and error <= 1e-6))


if __name__ == "__main__":
    raise SystemExit(main())
