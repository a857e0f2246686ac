"""The one form of an estimate, and the rule for when it is too near singular to solve with."""

from dataclasses import dataclass

import numpy as np

from lwfast._lib.typing import Array, Numbers
from lwfast._moments.numbers import as_array, column, of_window

#: Woodbury's identity divides by the ridge, so it needs this share of each variance to be there.
LEAST_RIDGE = 1e-7


def pivot_tolerance(eps: float, p: Numbers) -> Numbers:
    """A column is dependent if no more than this share of its variance is its own."""
    return 32 * eps * p**0.5


@dataclass(slots=True)
class Blend:
    """For each window, alpha S + diag(ridge) + weight (loading loading') * pattern."""

    alpha: Numbers
    ridge: Numbers  # a float, (k, 1) or (k, p)
    weight: Numbers = 0.0
    loading: Array | None = None  # (k, p); None if there is no such term
    pattern: Array | None = None  # (p, p), which multiplies entry by entry; None for ones

    def window(self, k: int | slice) -> "Blend":
        parts = (self.alpha, self.ridge, self.weight, self.loading)
        alpha, ridge, weight, loading = (of_window(part, k) for part in parts)
        return Blend(alpha, ridge, weight, loading, self.pattern)

    def over(self, columns: Array) -> "Blend":
        """For the columns of this mask."""
        ridge = self.ridge if np.shape(self.ridge)[1:] != columns.shape else self.ridge[:, columns]
        loading = None if self.loading is None else self.loading.compress(columns, axis=1)
        pattern = None if self.pattern is None else self.pattern[np.ix_(columns, columns)]
        return Blend(self.alpha, ridge, self.weight, loading, pattern)

    def scaled(self, k: int, p: int, scale: Array | None) -> "Blend":
        """With each column times its `scale` (k, p), as S's must be too; and with full arrays."""
        ridge = np.broadcast_to(self.ridge, (k, p))
        loading = self.loading
        if scale is not None:
            ridge = ridge * scale * scale
            loading = None if loading is None else loading * scale
        return Blend(
            as_array(self.alpha, k), ridge, as_array(self.weight, k), loading, self.pattern
        )

    def diagonal(self, variances: Array) -> Array:
        """(k, p), given S's."""
        result = column(self.alpha) * variances + self.ridge
        if self.loading is not None:
            pattern = 1.0 if self.pattern is None else self.pattern.diagonal()
            result += column(self.weight) * pattern * self.loading * self.loading
        return np.asarray(result)

    def quadratic(self, x: Array, of_sample: Array) -> Array:
        """(k, m): x'Mx for the vectors x (k, m, p), given x'Sx."""
        ridge = self.ridge if np.ndim(self.ridge) == 0 else self.ridge[:, None]
        result = column(self.alpha) * of_sample + np.einsum("kmj,kmj->km", x * ridge, x)
        if self.loading is not None:
            loaded = x * self.loading[:, None]
            if self.pattern is None:
                result += column(self.weight) * loaded.sum(axis=2) ** 2
            else:
                result += column(self.weight) * (loaded @ self.pattern * loaded).sum(axis=2)
        return np.asarray(result)

    def unshrunk(self, diagonal: Array, share: Numbers = LEAST_RIDGE) -> Array:
        """(k, p): the columns whose ridge is no more than this share of their variance."""
        return np.asarray(self.ridge <= share * diagonal)
