"""The paper's estimator, from the sums of a window. Each function takes numbers, or arrays of them.

    estimate  = scale ((1 - intensity) S + intensity target)            `mix`
    intensity = error / distance, clipped to [0, 1]                     `threshold`
    error     = the estimate of E||S - Sigma||^2                        `Rule.error`
    distance  = ||S - target||^2

Divided by p, the error and the distance are the b2 and d2 of Oriol and Miot. Their estimators u, r,
m and s differ only in the scale and in three coefficients g, a and b, which `unweighted` gives.
With U the centred rows, scaled so that S = U'U, each estimates

    Cov(s_ij, s_kl) = g sum_t u_ti u_tj u_tk u_tl - a s_ij s_kl - b (s_ik s_jl + s_il s_jk).
"""

from typing import NamedTuple

import numpy as np

from lwfast._input.missing import Unestimable
from lwfast._input.options import UNBIASED, VARIANTS, Options
from lwfast._input.row_counts import check_rows
from lwfast._lib.typing import Numbers
from lwfast._moments.numbers import ROUNDING, anywhere

#: The variants whose intensity is a ratio of estimated Frobenius errors.
FROBENIUS = frozenset(VARIANTS) - {"likelihood"}
#: Weights are refused when enough draws from them are this unlikely to hit different rows.
LEAST_DIVERSITY = 1e-5


class Rule(NamedTuple):
    """A variant's coefficients, for some number of rows."""

    g: Numbers
    a: Numbers
    b: Numbers
    scale: Numbers  # of the result

    def error(self, trace: Numbers, fourth: Numbers, norm: Numbers) -> Numbers:
        """The covariance above, summed over (k, l) = (i, j).

        `trace` is tr S, `fourth` is the sum over the rows of |u_t|^4, and `norm` is ||S||^2.
        """
        return self.g * fourth - (self.a + self.b) * norm - self.b * trace * trace


def unweighted(variant: str, n: Numbers, known_mean: bool) -> Rule:
    """For n rows of equal weight."""
    n = n * 1.0  # an array of integers could overflow
    if variant == "oas":
        return Rule(0.0, 0.0, -1 / (n + 1), 1.0 if known_mean else (n - 1) / n)
    if known_mean:
        return _with_known_mean(1 / n) if variant in UNBIASED else Rule(1.0, 1 / n, 0.0, 1.0)
    if variant in UNBIASED:  # Definition 3, with the constants of Lemmas 4 to 9 multiplied out
        below = n * (n - 2) * (n - 3)
        return Rule(n * (n - 1) ** 2 / below, (n * n - 2 * n - 1) / below, (n - 1) / below, 1.0)
    if variant == "r":  # Definition 4
        return Rule(1.0, (n - 2) / (n - 1) ** 2, 0.0, 1.0)
    if variant == "m":  # Definition 5
        return Rule(1.0, 1 / n, 0.0, 1.0)
    if variant == "s":  # Definition 6, which is scikit-learn's
        return Rule(1.0, 1 / n, 0.0, (n - 1) / n)
    return Rule(1.0, 1 / (n - 1), 0.0, 1.0)  # "c", as in Ledoit and Wolf's own code


def is_apart(distance: Numbers, size: Numbers, eps: float) -> Numbers:
    """Whether S differs from its target beyond the rounding of entries of this squared size."""
    return distance > (ROUNDING * eps) ** 2 * size


def threshold(error: Numbers, distance: Numbers, apart: Numbers) -> Numbers:
    """error / distance, clipped to [0, 1]; 0 where S is not `apart` from its target."""
    if apart is True:  # one window, for which NumPy would take as long as the kernels
        if error <= 0:
            return 0.0
        return 1.0 if error >= distance else error / distance
    if apart is False:
        return 0.0
    return np.clip(error / np.where(apart, distance, np.inf), 0, 1) + 0.0  # no -0.0


def mix(scale: Numbers, intensity: Numbers) -> tuple[Numbers, Numbers]:
    """The factors of S and of the target in the estimate."""
    return scale * (1 - intensity), scale * intensity


# Beyond the paper: rows of unequal weight


def rule_for(options: Options, n: Numbers, powers: Numbers) -> Rule:
    """For windows of n rows whose weights have these `power_sums`."""
    fewest = most = n
    if isinstance(n, np.ndarray):
        fewest = int(n.min())
        most = int(n.max())
    check_rows(fewest, options)
    are_unequal = powers[0] * powers[0] != n * powers[1]
    if anywhere(are_unequal):
        return weighted(powers, options.assume_centered)
    return unweighted(options.variant, most if fewest == most else n, options.assume_centered)


def _with_known_mean(s2: Numbers) -> Rule:
    """Variant u, where s2 is the sum of the squares of weights that sum to 1."""
    return Rule(1 / (1 - s2), s2 / (1 - s2), 0.0, 1.0)


def is_diverse(powers: Numbers, known_mean: bool) -> Numbers:
    """Whether the weight is spread over enough rows: two for a known mean, otherwise four."""
    s2, s3, s4 = (powers[j] / powers[0] ** (j + 1) for j in (1, 2, 3))
    all_different = 1 - s2 if known_mean else 1 - 6 * s2 + 3 * s2 * s2 + 8 * s3 - 6 * s4
    return all_different > LEAST_DIVERSITY


def weighted(powers: Numbers, known_mean: bool) -> Rule:
    """Variant u, exactly unbiased under weights whose `power_sums` are given.

    docs/estimators.md defines d, t, h2 and h4, under "Weights".
    """
    diverse = is_diverse(powers, known_mean)
    if not (diverse is True or np.all(diverse)):
        raise Unestimable(
            f"the weights gather on {'one row' if known_mean else 'three rows or fewer'}, too few "
            "to estimate from: spread sample_weight, or use a longer halflife"
        )
    s2, s3, s4, s5 = (powers[j] / powers[0] ** (j + 1) for j in (1, 2, 3, 4))
    if known_mean:
        return _with_known_mean(s2)
    free = (1 - s2) ** 2
    d = (s2 - 2 * s3 + s4) / free
    t = (s2 - 2 * s3 + s2 * s2) / free
    h4 = s2 - 4 * s3 + 6 * s4 - 4 * s5 + s2 * s4
    h2 = s2 * (1 + s2) ** 2 - 4 * (1 + s2) * s3 + 4 * s4
    # h4 g - d a - 2d b = d;  h2 g - a - 2t b = 0;  h2 g - t a - (1 + t) b = t.
    # The last two give a = b + t/(1 - t) and h2 g = a + 2t b.
    gap = t / (1 - t)
    b = (d * h2 * (1 + gap) - h4 * gap) / (h4 * (1 + 2 * t) - 3 * d * h2)
    a = b + gap
    return Rule(free * d * (1 + a + 2 * b) / h4, a, b, 1.0)
