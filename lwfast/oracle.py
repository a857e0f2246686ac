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
from lwfast._lib.docstrings import fill_shared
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
    """The best blend of the identity and the sample covariance whose coefficients are not random.

    This is Σ* of the paper's Corollary 1. `gaussian`, `student_t` and `from_fourth_moment` make
    one. Squared norms are divided by p, as in the paper.

    Parameters
    ----------
    n, p : int
        The number of rows and columns in a sample.
    mu : float or ndarray
        The mean of the true variances.
    alpha2 : float or ndarray
        The squared distance from the true covariance to mu times the identity.
    beta2 : float or ndarray
        The expected squared error of the sample covariance.

    Examples
    --------
    >>> import lwfast
    >>> oracle = lwfast.oracle.gaussian([[1, 0], [0, 3]], n=14)
    >>> [round(float(x), 3) for x in (oracle.mu, oracle.alpha2, oracle.beta2, oracle.loss)]
    [2.0, 1.0, 1.0, 0.5]
    """

    n: int
    p: int
    mu: Numbers
    alpha2: Numbers
    beta2: Numbers

    @property
    def delta2(self) -> Numbers:
        """alpha2 + beta2, the expected squared distance from the sample covariance to mu I."""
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
        """Shrink a sample's covariance by the oracle's intensity.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n, p), or array of shape (..., n, p)
            A sample, or a stack of them.

        Returns
        -------
        ndarray of shape (..., p, p), or a DataFrame if `X` is one
            The estimate Σ*.

        Raises
        ------
        ValueError
            If `X` has another shape than the oracle was made for.

        Examples
        --------
        >>> import lwfast
        >>> oracle = lwfast.oracle.gaussian([[1, 0], [0, 3]], n=3)
        >>> oracle.covariance([[1, 2], [0, 0], [2, 1]]).shape
        (2, 2)
        """
        rows = read_table(X)[0].shape[1]
        if rows != self.n:
            raise ValueError(f"this oracle is for samples of {self.n} rows, got {rows}")
        S, labels = _sample_covariance(X, self.p)
        return _combine(S, labels, self.intensity * self.mu, 1 - self.intensity)


@dataclass(frozen=True, eq=False)
class Optimal:
    """The combination of the identity and S that is nearest to the truth for one very sample.

    This is the paper's ``Σ**``, as returned by `optimal`. S is the sample covariance, and squared
    norms are divided by p.

    Parameters
    ----------
    covariance : ndarray or DataFrame
        The combination.
    mu : float or ndarray
        The mean of the true variances.
    alpha2 : float or ndarray
        The squared distance from the true covariance to mu times the identity.
    m : float or ndarray
        The mean of the sample variances.
    d2 : float or ndarray
        The squared distance from S to m times the identity.
    intensity : float or ndarray
        1 less the coefficient of S. It can lie outside [0, 1].
    loss : float or ndarray
        The squared distance from `covariance` to the true covariance.

    Examples
    --------
    >>> import lwfast
    >>> best = lwfast.oracle.optimal([[1, 2], [0, 0], [2, 1]], [[1, 0], [0, 3]])
    >>> float(best.mu), best.covariance.shape
    (2.0, (2, 2))
    """

    covariance: Data = field(repr=False)
    mu: Numbers
    alpha2: Numbers
    m: Numbers
    d2: Numbers
    intensity: Numbers
    loss: Numbers


def _oracle(sigma: Data, n: int, moment: Callable[[Numbers, Numbers, int], Numbers]) -> Oracle:
    n = read_count("n", n, 2)
    values = _read_sigma(sigma)
    mu, alpha2 = population.mean_and_dispersion(values)
    p = values.shape[-1]
    return Oracle(
        n, p, mu, alpha2, population.sample_error(mu, alpha2, moment(mu, alpha2, p), n, p)
    )


@fill_shared
def gaussian(sigma: Data, n: int) -> Oracle:
    """Find the best intensity for Gaussian rows of a known covariance (the paper's Lemma 12).

    Parameters
    ----------
    %(sigma_and_n)s

    Returns
    -------
    %(oracle)s

    Raises
    ------
    ValueError
        If `sigma` is not positive semi-definite, or `n` is below 2.

    References
    ----------
    %(paper)s

    Examples
    --------
    >>> import lwfast
    >>> round(float(lwfast.oracle.gaussian([[1, 0], [0, 3]], n=14).intensity), 3)
    0.5
    """
    return _oracle(sigma, n, population.gaussian_fourth_moment)


@fill_shared
def student_t(sigma: Data, n: int, nu: float) -> Oracle:
    """Find the best intensity for Student rows of a known covariance (the paper's Lemma 13).

    `sigma` is the covariance of the rows, and not the scale matrix of their law.

    Parameters
    ----------
    %(sigma_and_n)s
    nu : float
        The degrees of freedom, which must be above 4 for fourth moments to exist.

    Returns
    -------
    %(oracle)s

    Raises
    ------
    ValueError
        If `sigma` is not positive semi-definite, `n` is below 2, or `nu` is not above 4.

    References
    ----------
    %(paper)s

    Examples
    --------
    >>> import lwfast
    >>> round(float(lwfast.oracle.student_t([[1, 0], [0, 3]], n=14, nu=6).intensity), 3)
    0.696
    """
    if not (is_number(nu) and nu > 4):
        raise ValueError(f"nu must be a number above 4, for fourth moments to exist; got {nu!r}")
    return _oracle(
        sigma, n, lambda *a: population.kurtosis(float(nu)) * population.gaussian_fourth_moment(*a)
    )


@fill_shared
def from_fourth_moment(sigma: Data, n: int, fourth_moment: Numbers) -> Oracle:
    """Find the best intensity for rows of any law (the paper's equation 6).

    Parameters
    ----------
    %(sigma_and_n)s
    fourth_moment : float or ndarray
        The expected fourth power of a row's distance from the true mean.

    Returns
    -------
    %(oracle)s

    Raises
    ------
    ValueError
        If `sigma` is not positive semi-definite, `n` is below 2, or `fourth_moment` is less than
        the squared trace of `sigma`.

    References
    ----------
    %(paper)s

    Examples
    --------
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


@fill_shared
def optimal(X: Data, sigma: Data) -> Optimal:
    """Find the combination of the identity and a sample's covariance that is nearest to the truth.

    No linear shrinkage towards the identity can do better on that sample.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p), or array of shape (..., n, p)
        A sample, or a stack of them.
    %(sigma)s

    Returns
    -------
    Optimal
        The combination, with its intensity and its loss.

    Raises
    ------
    ValueError
        If `sigma` is not positive semi-definite or does not fit `X`, or a value is missing.

    Examples
    --------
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
