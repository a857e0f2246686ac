"""The best linear shrinkage that knowing the true covariance allows, for simulations.

Scalars and losses are in the paper's norm, ||A||^2 = tr(A A')/p. `sigma` may be a stack
(..., p, p), and they then have its leading shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lwfast._api import shrink
from lwfast._comparators import population
from lwfast._input.arrays import is_number
from lwfast._input.convert import to_floats
from lwfast._input.labels import Labels
from lwfast._input.options import read_count
from lwfast._input.table import read_table
from lwfast._input.target_matrix import align_square, check_semi_definite
from lwfast._lib.typing import Array, Data, Numbers
from lwfast._moments.numbers import ROUNDING, ratio

__all__ = ["Optimal", "Oracle", "from_fourth_moment", "gaussian", "optimal", "student_t"]


def _read_sigma(sigma: Data, labels: Labels | None = None) -> Array:
    values, own = to_floats(sigma, "sigma")
    if values.ndim < 2 or values.shape[-1] != values.shape[-2] or not values.shape[-1]:
        raise ValueError(f"sigma must be a square matrix or a stack of them, got {values.shape}")
    eps = float(np.finfo(values.dtype).eps)
    values = align_square(values, own, "sigma", (labels or own).columns)
    for matrix in values.reshape(-1, *values.shape[-2:]):
        check_semi_definite(matrix, "sigma", eps)
        if not 1e-140 < matrix.max() < 1e140:
            raise ValueError(
                "the square of sigma is too large or too small for float64: rescale it"
            )
    return values


def _sample_covariance(X: Data, p: int) -> tuple[Array, Labels]:
    S, labels = to_floats(shrink(X, "m", intensity=0), "S")
    if S.shape[-1] != p:
        raise ValueError(f"X has {S.shape[-1]} columns, but sigma is {p} x {p}")
    return S, labels


def _combine(S: Array, labels: Labels, on_identity: Numbers, on_sample: Numbers) -> Data:
    result = np.asarray(on_sample)[..., None, None] * S
    result = result + np.multiply.outer(on_identity, np.eye(S.shape[-1]))
    return labels.matrix(result.astype(S.dtype))


@dataclass(frozen=True)
class Oracle:
    """Sigma* of Corollary 1: the best combination of I and S whose coefficients are not random."""

    n: int
    p: int
    mu: Numbers
    alpha2: Numbers
    beta2: Numbers

    @property
    def delta2(self) -> Numbers:
        return self.alpha2 + self.beta2

    @property
    def intensity(self) -> Numbers:
        """beta2 / delta2, the weight on mu I."""
        return ratio(self.beta2, self.delta2)

    @property
    def loss(self) -> Numbers:
        """The expected loss, alpha2 beta2 / delta2."""
        return self.alpha2 * self.intensity

    def covariance(self, X: Data) -> Data:
        """Sigma* for a sample of n rows, or a stack of them."""
        rows = read_table(X)[0].shape[1]
        if rows != self.n:
            raise ValueError(f"this oracle is for samples of {self.n} rows, got {rows}")
        S, labels = _sample_covariance(X, self.p)
        return _combine(S, labels, self.intensity * self.mu, 1 - self.intensity)


@dataclass(frozen=True, eq=False)
class Optimal:
    """Sigma**: the combination of I and S that is nearest to sigma for this very sample."""

    covariance: Data = field(repr=False)
    mu: Numbers
    alpha2: Numbers
    m: Numbers
    d2: Numbers
    intensity: Numbers  # 1 less the coefficient of S; it can leave [0, 1]
    loss: Numbers


def _oracle(sigma: Data, n: int, moment: Callable[[Numbers, Numbers, int], Numbers]) -> Oracle:
    n = read_count("n", n, 2)
    values = _read_sigma(sigma)
    mu, alpha2 = population.mean_and_dispersion(values)
    p = values.shape[-1]
    return Oracle(
        n, p, mu, alpha2, population.sample_error(mu, alpha2, moment(mu, alpha2, p), n, p)
    )


def gaussian(sigma: Data, n: int) -> Oracle:
    """The oracle for n Gaussian rows of covariance `sigma` (Lemma 12).

    >>> import lwfast
    >>> round(float(lwfast.oracle.gaussian([[1, 0], [0, 3]], n=14).intensity), 3)
    0.5
    """
    return _oracle(sigma, n, population.gaussian_fourth_moment)


def student_t(sigma: Data, n: int, nu: float) -> Oracle:
    """The oracle for n Student rows whose covariance, not scale matrix, is `sigma` (Lemma 13).

    >>> import lwfast
    >>> round(float(lwfast.oracle.student_t([[1, 0], [0, 3]], n=14, nu=6).intensity), 3)
    0.696
    """
    if not (is_number(nu) and nu > 4):
        raise ValueError(f"nu must be a number above 4, for fourth moments to exist; got {nu!r}")
    return _oracle(
        sigma, n, lambda *a: population.kurtosis(float(nu)) * population.gaussian_fourth_moment(*a)
    )


def from_fourth_moment(sigma: Data, n: int, fourth_moment: Numbers) -> Oracle:
    """The oracle for any law, given E|x - Ex|^4 (the paper's equation 6).

    >>> import lwfast
    >>> round(float(lwfast.oracle.from_fourth_moment([[1, 0], [0, 3]], 14, 36).intensity), 3)
    0.5
    """

    def checked(mu: Numbers, alpha2: Numbers, p: int) -> Numbers:
        moment = to_floats(fourth_moment, "fourth_moment")[0]
        if not (np.isfinite(moment) & (moment >= (1 - 1e-12) * (p * mu) ** 2)).all():
            raise ValueError(
                "fourth_moment must be finite, and at least the squared trace of sigma"
            )
        return moment

    return _oracle(sigma, n, checked)


def optimal(X: Data, sigma: Data) -> Optimal:
    """Sigma** for the sample `X`, or each sample of a stack, whose true covariance is `sigma`.

    >>> import numpy as np, lwfast
    >>> sigma = np.diag([1.0, 4.0, 9.0])
    >>> X = np.random.default_rng(0).normal(size=(20, 3)) * [1, 2, 3]
    >>> best = lwfast.oracle.optimal(X, sigma)
    >>> bool(best.loss <= np.square(lwfast.shrink(X) - sigma).sum() / 3)
    True
    """
    values = _read_sigma(sigma, read_table(X)[1].labels)
    p = values.shape[-1]
    S, labels = _sample_covariance(X, p)
    (mu, alpha2), (m, d2) = map(population.mean_and_dispersion, (values, S.astype(np.float64)))
    inner = np.einsum("...ij,...ij->...", S, values - np.multiply.outer(mu, np.eye(p))) / p
    apart = d2 > (ROUNDING * float(np.finfo(S.dtype).eps) * m) ** 2
    best = population.Projection(mu, alpha2, m, d2 * apart, inner)
    covariance = _combine(S, labels, mu - best.slope * m, best.slope)
    return Optimal(covariance, mu, alpha2, m, d2, 1 - best.slope, best.loss)
