"""The variants, and the threshold. Everything here takes one number or an array of them.

With U the centred rows scaled so that S = U'U, a variant estimates

    Cov(s_ij, s_kl) = g sum_t u_ti u_tj u_tk u_tl - a s_ij s_kl - b (s_ik s_jl + s_il s_jk).

docs/estimators.md tabulates the rows of `unweighted`.
"""

from typing import Any, NamedTuple

import numpy as np

from lwfast._input.missing import Unestimable
from lwfast._input.options import VARIANTS, Options, is_integer, read_count
from lwfast._lib.typing import Numbers
from lwfast._moments.numbers import ROUNDING, anywhere

#: Weights are refused when enough draws from them are this unlikely to hit different rows.
LEAST_DIVERSITY = 1e-5
#: The variants whose intensity is a ratio of estimated Frobenius errors.
FROBENIUS = frozenset(VARIANTS) - {"likelihood"}
#: The variants that have u's coefficients.
UNBIASED = ("u", "likelihood")


class Rule(NamedTuple):
    g: Numbers
    a: Numbers
    b: Numbers
    scale: Numbers  # of the result

    def error(self, trace: Numbers, fourth: Numbers, norm: Numbers) -> Numbers:
        """The estimate of E||S - Sigma||^2: the covariance above, summed over (k, l) = (i, j)."""
        return self.g * fourth - (self.a + self.b) * norm - self.b * trace * trace


def fewest_rows(options: Options) -> int:
    return 4 if options.variant in UNBIASED and not options.assume_centered else 2


def fewer_rows_advice(n: Numbers, options: Options) -> str:
    """For too few rows, the variant that would take them, if there is one."""
    if not (is_integer(n) and 2 <= n < fewest_rows(options)):
        return ""
    return f". variant='s' takes {n} rows{', without weights' * options.is_weighted}"


def check_rows(n: int, options: Options) -> None:
    if n < (needed := fewest_rows(options)):
        raise Unestimable(
            f"variant {options.variant!r} needs at least {needed} usable rows, got {n}"
            + fewer_rows_advice(n, options)
        )


def read_window(window: Any, min_periods: Any, options: Options) -> tuple[int | None, int | None]:
    fewest = fewest_rows(options)

    def rows(name: str, value: Any) -> int | None:
        try:
            return None if value is None else read_count(name, value, fewest)
        except ValueError as error:
            raise ValueError(f"{error}{fewer_rows_advice(value, options)}") from None

    window, min_periods = rows("window", window), rows("min_periods", min_periods)
    if window and min_periods and min_periods > window:
        raise ValueError(f"min_periods ({min_periods}) must not exceed window ({window})")
    return window, min_periods


def rule_for(options: Options, n: Numbers, powers: Numbers) -> Rule:
    """For windows of n rows whose weights have these `power_sums`."""
    fewest, most = (int(n.min()), int(n.max())) if isinstance(n, np.ndarray) else (n, n)
    check_rows(fewest, options)
    if anywhere(powers[0] * powers[0] != n * powers[1]):
        return weighted(powers, options.assume_centered)
    return unweighted(options.variant, most if fewest == most else n, options.assume_centered)


def unweighted(variant: str, n: Numbers, known_mean: bool) -> Rule:
    n = n * 1.0
    if variant == "oas":
        return Rule(0.0, 0.0, -1 / (n + 1), 1.0 if known_mean else (n - 1) / n)
    if known_mean:
        return _with_known_mean(1 / n) if variant in UNBIASED else Rule(1.0, 1 / n, 0.0, 1.0)
    if variant in UNBIASED:
        below = n * (n - 2) * (n - 3)
        return Rule(n * (n - 1) ** 2 / below, (n * n - 2 * n - 1) / below, (n - 1) / below, 1.0)
    a = {"r": (n - 2) / (n - 1) ** 2, "m": 1 / n, "s": 1 / n, "c": 1 / (n - 1)}[variant]
    return Rule(1.0, a, 0.0, (n - 1) / n if variant == "s" else 1.0)


def _with_known_mean(s2: Numbers) -> Rule:
    return Rule(1 / (1 - s2), s2 / (1 - s2), 0.0, 1.0)


def is_diverse(sums: Numbers, known_mean: bool) -> Numbers:
    """Whether the weight is spread over enough rows: two for a known mean, otherwise four."""
    s2, s3, s4 = (sums[j] / sums[0] ** (j + 1) for j in (1, 2, 3))
    all_different = 1 - s2 if known_mean else 1 - 6 * s2 + 3 * s2 * s2 + 8 * s3 - 6 * s4
    return all_different > LEAST_DIVERSITY


def weighted(sums: Numbers, known_mean: bool) -> Rule:
    """Variant u, exactly unbiased under weights whose `power_sums` are given."""
    diverse = is_diverse(sums, known_mean)
    if not (diverse is True or np.all(diverse)):
        raise Unestimable(
            f"the weights gather on {'one row' if known_mean else 'three rows or fewer'}, too few "
            "to estimate from: spread sample_weight, or use a longer halflife"
        )
    s2, s3, s4, s5 = (sums[j] / sums[0] ** (j + 1) for j in (1, 2, 3, 4))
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


def is_apart(distance: Numbers, size: Numbers, eps: float) -> Numbers:
    """Whether S differs from its target beyond the rounding of entries of this squared size."""
    return distance > (ROUNDING * eps) ** 2 * size


def threshold(error: Numbers, distance: Numbers, apart: Numbers) -> Numbers:
    """error / distance, clipped to [0, 1]; 0 where S is not `apart` from its target."""
    if apart is True:  # one window, for which NumPy would take as long as the kernels
        return 0.0 if error <= 0 else 1.0 if error >= distance else error / distance
    if apart is False:
        return 0.0
    return np.clip(error / np.where(apart, distance, np.inf), 0, 1) + 0.0


def mix(scale: Numbers, intensity: Numbers) -> tuple[Numbers, Numbers]:
    """The factors of S and of the target in the estimate."""
    return scale * (1 - intensity), scale * intensity
