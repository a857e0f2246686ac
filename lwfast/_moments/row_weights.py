"""Weights on the rows, and the sums of their powers."""

import numpy as np

from lwfast._lib.typing import Array, Numbers

POWERS = np.arange(1, 6)


def decay(ages: Numbers, halflife: float | None) -> Numbers:
    """The factor on the weight of a row that is so many rows old.

    It underflows after 1,074 halflives. Under `standardize`, `fit` and `Online` can therefore
    disagree on whether a column that has been flat for so long is constant.
    """
    return np.ones(np.shape(ages)) if halflife is None else np.exp2(-ages / halflife)


def powers_of(weights: Array) -> Array:
    """(5, n): the first five powers of the weights."""
    square = weights * weights
    fourth = square * square
    return np.array([weights, square, square * weights, fourth, fourth * weights])


def power_sums(weights: Array) -> Array:
    """All that a variant's rule needs to know of the weights."""
    return np.asarray(powers_of(weights).sum(axis=1))


def divisor(sums: Numbers, known_mean: bool) -> Numbers:
    """What sum_t w_t y_t y_t' is divided by to give S, from `power_sums`."""
    return sums[0] if known_mean else sums[0] - sums[1] / sums[0]


def equal_sqrt_weight(n: int, known_mean: bool) -> float:
    """The factor on each of n centred rows that makes S = U'U."""
    return float((1 / (n if known_mean else n - 1)) ** 0.5)
