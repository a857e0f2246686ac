"""The oracles' formulas, on numbers or arrays of them, in the paper's norm."""

from typing import NamedTuple

import numpy as np

from lwfast._lib.typing import Array, Numbers
from lwfast._moments.numbers import ratio


def mean_and_dispersion(matrix: Array) -> tuple[Numbers, Numbers]:
    """<A, I> and ||A - <A, I> I||^2: mu and alpha^2 of Sigma, or m and d^2 of S."""
    p = matrix.shape[-1]
    mean = np.einsum("...ii->...", matrix) / p
    deviation = matrix - np.multiply.outer(mean, np.eye(p))
    return mean, np.einsum("...ij,...ij->...", deviation, deviation) / p


def kurtosis(nu: float) -> float:
    """A Student law's fourth moments over those of a Gaussian with the same covariance."""
    return 1 + 2 / (nu - 4)


def gaussian_fourth_moment(mu: Numbers, alpha2: Numbers, p: int) -> Numbers:
    """E|x|^4 = (tr Sigma)^2 + 2 tr Sigma^2."""
    return (p * mu) ** 2 + 2 * p * (alpha2 + mu * mu)


def sample_error(mu: Numbers, alpha2: Numbers, fourth_moment: Numbers, n: int, p: int) -> Numbers:
    """beta^2 = E||S - Sigma||^2, by the paper's equation (6). Lemmas 12 and 13 are cases of it."""
    return (fourth_moment / p - alpha2 - mu * mu) / n + ((p + 1) * mu * mu + alpha2) / (n * (n - 1))


class Projection(NamedTuple):
    """Sigma** = mu I + slope (S - m I), the nearest point to Sigma in the plane of I and S."""

    mu: Numbers
    alpha2: Numbers
    m: Numbers
    d2: Numbers
    inner: Numbers  # <S - m I, Sigma - mu I>

    @property
    def slope(self) -> Numbers:
        return ratio(self.inner, self.d2)

    @property
    def loss(self) -> Numbers:
        return np.maximum(self.alpha2 - self.slope * self.inner, 0)

    def excess(self, on_identity: Numbers, on_sample: Numbers) -> Numbers:
        """How much larger the loss of on_identity I + on_sample S is."""
        return (on_identity + on_sample * self.m - self.mu) ** 2 + self.d2 * (
            on_sample - self.slope
        ) ** 2
