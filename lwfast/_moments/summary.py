"""Moments of any number of rows in O(p^2) memory. Rows are added and summaries merged; nothing
is ever subtracted.

With y = (x - anchor) * prescale and weights w, a summary holds the sums of w y and w y y', and the
sum of w^2 f f' for f = (1, y, squares of y). For any centre m, |y - m|^2 is a linear form in f, so
the sum of w^2 |y - m|^4 is a quadratic form in that last matrix. The squares are kept column by
column if columns may later be dropped or rescaled, and are otherwise pooled into one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lwfast._kernels.linalg.product import cross_product
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas, product_guard
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.numbers import ratio
from lwfast._moments.row_weights import POWERS, decay, power_sums

CHUNK_ENTRIES = 1 << 19
#: NumPy's loops are slow along rows this short, so those are worked on column by column, in chunks
#: that stay in the cache.
NARROW_COLUMNS = 32
NARROW_CHUNK_ENTRIES = 1 << 16
#: Deviations within this factor of 1 have fourth powers that can be summed.
SAFE_MAGNITUDE = 1e30
#: New rows that outweigh the summary so many times are summarised apart.
OUTWEIGHED = 1000


def _plus_product(total: Array | None, rows: Array) -> Array:
    """total + rows' rows, in a new array."""
    order = rows.shape[1]
    result = allocate((order, order), np.float64)
    if total is not None:
        result[...] = total
    with product_guard(order, len(rows)):
        cross_product(rows, result, total is not None, True)
    return result


@dataclass(frozen=True)
class MomentSummary:
    """These fields are also the pickled form of an Online: see docs/contributing.md."""

    known_mean: bool  # the mean is known to be zero, so the anchor stays there
    squares: str  # "by_column", "pooled", or "none" if fourth moments are not wanted
    count: int
    powers: Array  # of the weights
    active: Array  # false for a column that has had a NaN; its sums are then meaningless
    anchor: Array
    prescale: Array  # powers of two; all equal unless squares are kept by column
    first: Array
    second: Array | None  # None while there are no rows
    fourth: Array | None

    @classmethod
    def empty(cls, p: int, known_mean: bool, squares: str) -> "MomentSummary":
        active = np.ones(p, dtype=bool)
        zeros = np.zeros(p)
        return cls(
            known_mean, squares, 0, np.zeros(5), active, zeros, np.ones(p), zeros, None, None
        )

    def pool(self, values: Array) -> Array:
        """From one value a column, along the last axis, to one for each of f's squares."""
        return values if self.squares == "by_column" else values.sum(axis=-1, keepdims=True)

    def features(self, z: Array, sqrt_weights: Array) -> Array:
        """w f for each row, from z = sqrt_weights y and sqrt_weights^2 = w."""
        result = np.empty_like(z, shape=(len(z), 1 + z.shape[1] + self.pool(z[:0]).shape[1]))
        result[:, 0] = sqrt_weights * sqrt_weights
        np.multiply(z, sqrt_weights[:, None], out=result[:, 1 : 1 + z.shape[1]])
        if self.squares == "by_column":
            np.multiply(z, z, out=result[:, 1 + z.shape[1] :])
        else:
            result[:, -1] = np.einsum("tj,tj->t", z, z)
        return result

    def norm_form(self, centre: Array, factors: Array) -> Array:
        """The coefficients on f of sum_j factors_j (y_j - centre_j)^2, along the last axis."""
        constant = (factors * centre * centre).sum(axis=-1, keepdims=True)
        on_squares = factors if self.squares == "by_column" else factors[..., :1]
        return np.concatenate([constant, -2 * factors * centre, on_squares], axis=-1)

    @property
    def total_weight(self) -> float:
        return self.powers[0]

    def _spread(self) -> Array:
        """The root mean square of x - anchor."""
        if self.second is None:
            return np.zeros(len(self.prescale))
        return np.sqrt(ratio(np.abs(self.second.diagonal()), self.total_weight)) / self.prescale

    def _rescaled(self, magnitude: Array) -> "MomentSummary":
        """With a prescale at which deviations of this size are safe."""
        magnitude = magnitude * self.active
        if self.squares != "by_column":
            magnitude = np.full(len(magnitude), magnitude.max())
        low, high = 1 / SAFE_MAGNITUDE / self.prescale, SAFE_MAGNITUDE / self.prescale
        unsafe = (magnitude > 0) & ((magnitude < low) | (magnitude > high))
        if not unsafe.any():
            return self
        prescale = np.ldexp(1.0, np.minimum(-np.frexp(magnitude)[1], 900))
        return self._with_prescale(np.where(unsafe, prescale, self.prescale))

    def _with_prescale(self, prescale: Array) -> "MomentSummary":
        change = np.frexp(prescale)[1] - np.frexp(self.prescale)[1]
        second = self.second
        fourth = self.fourth
        if second is not None:
            second = np.ldexp(second, change + change[:, None])
        if fourth is not None:
            each = np.concatenate([[0], change, 2 * change])[: len(fourth)]
            fourth = np.ldexp(fourth, each + each[:, None])
        first = np.ldexp(self.first, change)
        return replace(self, prescale=prescale, first=first, second=second, fourth=fourth)

    def _moved(self, anchor: Array) -> "MomentSummary":
        if self.second is None:
            return replace(self, anchor=anchor)
        shift = (anchor - self.anchor) * self.prescale * self.active
        p = len(anchor)
        first = self.first - self.total_weight * shift
        second = self.second - np.outer(self.first, shift) - np.outer(shift, first)
        fourth = self.fourth
        if fourth is not None:
            for _ in range(2):  # f changes linearly, so each side of the matrix is moved in turn
                one, y, squares = np.split(fourth, [1, 1 + p], axis=1)
                moved = y - one * shift
                fourth = np.hstack([one, moved, squares - self.pool((y + moved) * shift)]).T
        return replace(self, anchor=anchor, first=first, second=second, fourth=fourth)

    def decayed(self, factor: float) -> "MomentSummary":
        """With every weight multiplied by `factor`."""
        if factor == 1 or self.second is None:
            return self
        return replace(
            self,
            powers=self.powers * factor**POWERS,
            first=self.first * factor,
            second=self.second * factor,
            fourth=None if self.fourth is None else self.fourth * factor**2,
        )

    def _offsets(self, rows: Array, sqrt_weights: Array) -> Array:
        # Never in the layout of `rows`, by which BLAS would round differently.
        z = np.subtract(rows, self.anchor, order="F" if rows.shape[1] <= NARROW_COLUMNS else "C")
        if not self.active.all():
            z[:, ~self.active] = 0
        z *= sqrt_weights[:, None]
        return np.asarray(z)

    def _plus(self, rows: Array, weights: Array) -> "MomentSummary":
        if 0 < OUTWEIGHED * self.total_weight < weights.sum():
            # The anchor may be arbitrarily far from these rows, so they get one of their own.
            fresh = MomentSummary.empty(len(self.prescale), self.known_mean, self.squares)
            return self.merged(fresh._plus(rows, weights))
        base = self
        sqrt_weights = np.sqrt(weights)
        missing = np.isnan(rows)
        if missing.any():
            base = replace(base, active=base.active & ~missing.any(axis=0))
        if not (self.total_weight or self.known_mean):
            anchor = np.where(base.active, rows[weights.argmax()], 0).astype(np.float64)
            base = replace(base, anchor=anchor)
        z = base._offsets(rows, sqrt_weights)
        axis = 0 if self.squares == "by_column" else None  # one prescale needs one magnitude
        base = base._rescaled(np.maximum(np.maximum(z.max(axis), -z.min(axis)), base._spread()))
        scaled = (base.prescale != 1).any()
        z = z * base.prescale if scaled else z

        powers = base.powers + power_sums(weights)
        first = base.first + sqrt_weights @ z
        # The anchor follows the mean once that is a standard deviation away, and no sooner.
        squares = (base._spread() * base.prescale) ** 2 * base.total_weight + np.einsum(
            "tj,tj->j", z, z
        )
        if not self.known_mean and ((2 * first * first > squares * powers[0]) & base.active).any():
            base = base._moved(base.anchor + first / powers[0] / base.prescale * base.active)
            z = base._offsets(rows, sqrt_weights)
            z = z * base.prescale if scaled else z
            first = base.first + sqrt_weights @ z
        fourth = None
        if self.squares != "none":
            fourth = _plus_product(base.fourth, base.features(z, sqrt_weights))
        second = _plus_product(base.second, z)
        count = self.count + len(rows)
        return replace(base, count=count, powers=powers, first=first, second=second, fourth=fourth)

    def plus(self, rows: Array, weights: Array) -> "MomentSummary":
        """With these rows, whose weights are at most about 1. A NaN makes its column inactive."""
        p = rows.shape[1]
        step = max((NARROW_CHUNK_ENTRIES if p <= NARROW_COLUMNS else CHUNK_ENTRIES) // p, 256)
        with blas(), np.errstate(all="ignore"):
            for top in range(0, len(rows), step):
                self = self._plus(rows[top : top + step], weights[top : top + step])
        return self

    def merged(self, other: "MomentSummary") -> "MomentSummary":
        count = self.count + other.count
        active = self.active & other.active
        if not (self.total_weight and other.total_weight):
            return replace(self if self.total_weight else other, count=count, active=active)
        a, b = replace(self, active=active), replace(other, active=active)
        powers = a.powers + b.powers
        gap = (b.anchor - a.anchor) * active
        with np.errstate(all="ignore"):
            share_a, share_b = np.sqrt(np.array([a.total_weight, b.total_weight]) / powers[0])
            spread = np.maximum(share_a * a._spread(), share_b * b._spread())
            a = a._rescaled(np.maximum(share_a * share_b * np.abs(gap), spread))
            b = b._with_prescale(
                np.where(active | (a.squares != "by_column"), a.prescale, b.prescale)
            )
            if not self.known_mean:
                heavier = a if a.total_weight >= b.total_weight else b
                pulls = [
                    s.first / a.prescale + s.total_weight * (s.anchor - heavier.anchor)
                    for s in (a, b)
                ]
                anchor = heavier.anchor + (pulls[0] + pulls[1]) / powers[0] * active
                a, b = a._moved(anchor), b._moved(anchor)
        sums = {
            name: getattr(a, name) + getattr(b, name)
            for name in ("first", "second", "fourth")
            if getattr(a, name) is not None
        }
        return replace(a, count=count, powers=powers, **sums)


class DecayingSummary(NamedTuple):
    """The summary of some of a history's rows, whose weights have decayed up to row `newest`."""

    summary: MomentSummary
    newest: int

    def at(self, newest: int, halflife: float | None) -> MomentSummary:
        return self.summary.decayed(float(decay(newest - self.newest, halflife)))

    def plus(
        self, rows: Array, positions: Array, weights: Numbers, halflife: float | None
    ) -> "DecayingSummary":
        """With later rows, at these positions in the history."""
        if not len(rows):
            return self
        newest = int(positions[-1])
        weights = weights * decay(newest - positions, halflife)
        return DecayingSummary(self.at(newest, halflife).plus(rows, weights), newest)

    def merged(self, other: "DecayingSummary", halflife: float | None) -> "DecayingSummary":
        newest = max(self.newest, other.newest)
        return DecayingSummary(self.at(newest, halflife).merged(other.at(newest, halflife)), newest)
