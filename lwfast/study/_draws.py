"""The laws and covariances of the experiments."""

import math
from typing import NamedTuple

import numpy as np

from lwfast._comparators.population import gaussian_fourth_moment, kurtosis, mean_and_dispersion
from lwfast._lib.typing import Array, Numbers

#: The degrees of freedom of each independent, equally large group of coordinates.
LAWS = {
    "gaussian": (math.inf,),
    "t10": (10.0,),
    "t8.5": (8.5,),
    "t4.5": (4.5,),
    "mixed": (15.0, 8.5),
}
#: A cell's seed holds its covariance's position, so a new one goes at the end.
COVARIANCES = ("identity", "wishart", "factor")
PAPER_COVARIANCES = COVARIANCES[:2]


class Draws(NamedTuple):
    X: Array  # (k, n, p)
    sigma: Array  # (k, p, p), or one (p, p) for all
    fourth_moment: Numbers  # E|x|^4


def _fourth_moment(form: Array, groups: list[slice], law: str) -> Numbers:
    """E(z' form z)^2: the Gaussian value, plus each group's excess kurtosis on its own block."""

    def gaussian(block: Array) -> Numbers:
        return gaussian_fourth_moment(*mean_and_dispersion(block), block.shape[-1])

    return gaussian(form) + sum(
        (kurtosis(nu) - 1) * gaussian(form[..., group, group])
        for nu, group in zip(LAWS[law], groups, strict=True)
    )


def _factor_root(rng: np.random.Generator, k: int, p: int) -> Array:
    """A root of a covariance like that of stocks: a market, four weaker factors, unequal noise."""
    market = rng.uniform(0.5, 1.5, (k, p, 1))
    loadings = np.concatenate([market, rng.normal(0, 0.4, (k, p, 4))], axis=2)
    noise = rng.uniform(1, 2, (k, p, 1)) ** 2 * np.eye(p)
    return np.linalg.cholesky(loadings @ loadings.transpose(0, 2, 1) + noise)


def draw(rng: np.random.Generator, law: str, covariance: str, k: int, n: int, p: int) -> Draws:
    """Rows are A z, with z of unit covariance. For "wishart", A is Gaussian. tr Sigma^4 = p."""
    count = len(LAWS[law])
    groups = [slice(g * p // count, (g + 1) * p // count) for g in range(count)]
    z = rng.standard_normal((k, n, p))
    for nu, group in zip(LAWS[law], groups, strict=True):
        if nu < math.inf:
            z[..., group] *= np.sqrt((nu - 2) / rng.chisquare(nu, (k, n, 1)))
    if covariance == "identity":
        return Draws(z, np.eye(p), _fourth_moment(np.eye(p), groups, law))
    root = _factor_root(rng, k, p) if covariance == "factor" else rng.standard_normal((k, p, p))
    sigma = root @ root.transpose(0, 2, 1)
    square = sigma @ sigma
    norm = (np.einsum("kij,kij->k", square, square) / p)[:, None, None] ** 0.25
    sigma /= norm
    # With one group only the spectrum of A'A matters, and that is Sigma's.
    form = sigma if count == 1 else root.transpose(0, 2, 1) @ root / norm
    X = z @ root.transpose(0, 2, 1) / np.sqrt(norm)
    return Draws(X, sigma, _fourth_moment(form, groups, law))
