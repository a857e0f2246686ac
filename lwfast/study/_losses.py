"""The likelihood rule beside u, each under its own loss and under the other's."""

import numpy as np

import lwfast
from lwfast._lib.typing import Array
from lwfast.study._draws import Draws

VARIANTS = {"LW_u": "u", "LW_likelihood": "likelihood"}


def frobenius(estimate: Array, sigma: Array) -> Array:
    return np.square(estimate - sigma).sum(axis=(-2, -1)) / sigma.shape[-1]


def kullback_leibler(estimate: Array, sigma: Array) -> Array:
    """The Gaussian log likelihood that a new row loses under the estimate, for each column."""
    ratio = np.linalg.solve(estimate, np.broadcast_to(sigma, estimate.shape))
    p = sigma.shape[-1]
    return (np.trace(ratio, axis1=-2, axis2=-1) - np.linalg.slogdet(ratio)[1] - p) / (2 * p)


LOSSES = {"Frobenius": frobenius, "Kullback-Leibler": kullback_leibler}


def whole_losses(draws: Draws) -> dict[str, Array]:
    """For each draw, named as in "LW_u Frobenius"."""
    estimates = {name: lwfast.shrink(draws.X, variant) for name, variant in VARIANTS.items()}
    return {
        f"{name} {loss}": measure(estimate, draws.sigma)
        for loss, measure in LOSSES.items()
        for name, estimate in estimates.items()
    }
