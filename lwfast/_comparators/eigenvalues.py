"""Nonlinear shrinkage of the non-zero eigenvalues of S, after Ledoit and Wolf (2020, 2022).

Each rule takes them in ascending order, with m = n - 1 and p. It returns their replacements, and
the value for the null space, which is 0 unless p > m. docs/comparators.md has the formulas.
"""

from collections.abc import Callable

import numpy as np

from lwfast._lib.typing import Array

ROOT_5 = 5**0.5
SERIES = [2 / ((2 * k + 1) * (2 * k + 3)) for k in range(12, -1, -1)]


def _smoothed(values: Array, m: int, p: int) -> tuple[Array, Array]:
    """The smoothed Stein shrinker, and its conjugate."""
    h = min(p / m, m / p) ** 0.7 * p**-0.35
    gaps = 1 - values / values[:, None]
    inverse = 1 / (gaps * gaps + h * h)
    return (gaps * inverse).mean(axis=1), h * inverse.mean(axis=1)


def _quadratic(values: Array, m: int, p: int) -> tuple[Array, float]:
    c = p / m
    theta, eta = _smoothed(values, m, p)
    if p <= m:
        return values / ((1 - c + c * theta) ** 2 + (c * eta) ** 2), 0.0
    return values / (theta**2 + eta**2), 1 / ((c - 1) * float((1 / values).mean()))


def qis(values: Array, m: int, p: int) -> tuple[Array, float]:
    shrunk, null = _quadratic(values, m, p)
    scale = values.sum() / (shrunk.sum() + (p - len(values)) * null)
    return scale * shrunk, scale * null


def lis(values: Array, m: int, p: int) -> tuple[Array, float]:
    c = p / m
    theta = _smoothed(values, m, p)[0]
    return 1 / np.maximum((1 - c + 2 * c * theta) / values, 1 / values[-1]), 0.0


def gis(values: Array, m: int, p: int) -> tuple[Array, float]:
    return np.sqrt(_quadratic(values, m, p)[0] * lis(values, m, p)[0]), 0.0


def _hilbert(x: Array) -> Array:
    """The Hilbert transform of the Epanechnikov kernel.

    Far from the kernel the closed form is a difference of nearly equal terms, so a series is used.
    """
    t = x / ROOT_5
    gamma = t.copy()
    far = np.abs(t) >= 4
    inverse = 1 / t[far]
    gamma[far] = inverse * np.polyval(SERIES, inverse * inverse)
    near = ~far & (np.abs(t) != 1)
    t = t[near]
    gamma[near] = t + (1 - t * t) * np.arctanh(t / np.maximum(t * t, 1))
    return -3 / (2 * ROOT_5 * np.pi) * gamma


def analytical(values: Array, m: int, p: int) -> tuple[Array, float]:
    c = p / m
    h = m ** (-1 / 3)
    x = (values[:, None] / values - 1) / h
    weights = 1 / (h * values * len(values))
    density = np.pi * values * (3 / (4 * ROOT_5) * np.maximum(0, 1 - x * x / 5) @ weights)
    hilbert = np.pi * values * (_hilbert(x) @ weights)
    if p <= m:
        return values / ((c * density) ** 2 + (1 - c - c * hilbert) ** 2), 0.0
    at_zero = float(_hilbert(np.array([-1 / h]))[0] * weights.sum())
    return values / (density**2 + hilbert**2), 1 / (np.pi * (c - 1) * at_zero)


RULES: dict[str, Callable[[Array, int, int], tuple[Array, float]]] = {
    "qis": qis,
    "lis": lis,
    "gis": gis,
    "analytical": analytical,
}
