"""Time a long-only portfolio in cvxpy from `factor_form`, and from the dense matrix.

Each solve takes seconds, too long for the side-by-side tables, so each runs once.
"""

import time

import cvxpy as cp
import numpy as np
from suite.inputs import WINDOW, returns

import lwfast

ASSETS = 2000


def main() -> None:
    estimate = lwfast.fit(returns(WINDOW, ASSETS))
    (F, d), w = estimate.factor_form(), cp.Variable(ASSETS)
    scale = d.mean()
    risks = {
        "factor": cp.sum_squares(F / scale**0.5 @ w) + d / scale @ cp.square(w),
        "dense": cp.quad_form(w, estimate.covariance / scale, assume_PSD=True),
    }
    weights = {}
    for form, risk in risks.items():
        start = time.process_time()
        cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0]).solve(cp.CLARABEL)
        print(f"{WINDOW} x {ASSETS}, {form}: {time.process_time() - start:.1f} processor seconds")
        weights[form] = w.value
    difference = np.abs(weights["factor"] - weights["dense"]).max()
    print(f"largest difference in a weight: {difference:.0e}")


if __name__ == "__main__":
    main()
