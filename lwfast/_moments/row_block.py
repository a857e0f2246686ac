"""The sums that targets ask for, from a block that holds all its rows.

With y the centred rows of a window, each is made of two kinds of sum. One along a row,
sum_j a_j y_tj^e, is a matrix product for all the windows at once. One down a column,
sum_t y_tj^e f_t^l, slides. Both go by the binomial theorem from the shifted rows z to y.
"""

from math import comb

import numpy as np

from lwfast._kernels.block import (
    ColumnMoments,
    column_moments,
    subtract_outer,
    window_inner,
    window_sums,
)
from lwfast._kernels.vectors import inner
from lwfast._lib.lazy import lazy
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.block import Block
from lwfast._moments.sums import Market, Pairs, WindowRows

#: Of the trace. Below it, the market's variance is mostly rounding.
LEAST_MARKET = 1e-6


class RowBlock(Block):
    """Sums over y lack S's factor 1/divisor, and any standardising, until they are returned."""

    inverse_scale: Array  # if `rescaled`

    def row_norms(self) -> Array:
        """(k, m): `row_sums` for the squares of all columns, standardised if they are."""
        raise NotImplementedError

    @lazy
    def variances(self) -> Array:
        unweighted = np.ones(len(self.z))
        squares = window_sums(self.z, unweighted, self.local.starts, self.local.stops, squared=True)
        squares -= self.mean * self.mean * self.powers[0][:, None]
        squares *= (1 / self.divisor)[:, None]
        if not self.is_complete:
            squares[~self.active] = 0
        return np.asarray(np.maximum(squares, 0, out=squares))

    @lazy
    def off_norm(self) -> Numbers:
        return self.norm - inner(self.variances, self.variances)

    @lazy
    def _z_powers(self) -> list[Array]:
        return [self.z]

    def _z_power(self, power: int) -> Array:
        while len(self._z_powers) < power:
            self._z_powers.append(self._z_powers[-1] * self.z)
        return self._z_powers[power - 1]

    def project(self, vectors: Array) -> Array:
        """(k, m): each vector's products with the rows. What all vectors share is done once."""
        if 4 * np.count_nonzero(vectors[-1] != vectors[0]) <= self.p:
            varies = (vectors != vectors[0]).any(axis=0)
            if not varies.any():
                return np.tile(self.z @ vectors[0], (self.k, 1))
            if 4 * np.count_nonzero(varies) <= self.p:
                shared = self.z @ np.where(varies, 0, vectors[0])
                return np.asarray(vectors[:, varies] @ self.z[:, varies].T + shared)
        return np.asarray(vectors @ self.z.T)

    def row_sums(self, a: Array, power: int) -> Array:
        """(k, m): the sum over j of a_j y_tj^power. Rows outside a window hold anything."""
        result = self.project(a) if power == 1 else a @ self._z_power(power).T
        for shifts in range(1, power):
            a = a * self.mean
            term = a @ self._z_power(power - shifts).T
            term *= comb(power, shifts) * (-self.sqrt_weights) ** shifts
            result += term
        last = np.reshape(inner(a, self.mean), -1)
        subtract_outer(result, last, -((-self.sqrt_weights) ** power))
        return np.asarray(result)

    def _standardised(self, a: Array, power: int) -> Array:
        return np.asarray(a * self.inverse_scale**power) if self.rescaled else a

    def _over_rows(self, a: Array, b: Array, c: Array | None = None) -> Array:
        return window_inner(self.local.starts, self.local.stops, a, b, c)

    @lazy
    def _market_rows(self) -> Array:
        return self.row_sums(self._standardised(self.ones, 1), 1)

    def _column_moments(self, portfolios: Array, changes: Array) -> ColumnMoments:
        """With f the return of each window's portfolio, which differs from the one before in the
        windows `changes`."""
        edges, bounds = (
            np.r_[0, changes, self.k].astype(np.intp),
            (self.local.starts, self.local.stops),
        )
        markets, means = portfolios[edges[:-1]] @ self.z.T, inner(portfolios, self.mean)
        return column_moments(
            self.z, self.sqrt_weights, *bounds, self.mean, markets, np.reshape(means, -1), edges
        )

    @lazy
    def _with_market(self) -> ColumnMoments:
        if self.rescaled:
            return self._column_moments(self.inverse_scale, np.arange(1, self.k))
        changed = (self.active[1:] != self.active[:-1]).any(axis=1)
        return self._column_moments(self.ones, 1 + np.flatnonzero(changed))

    @lazy
    def _fourth_powers(self) -> Array:
        if "_with_market" in vars(self):
            return self._with_market.y4
        return self._column_moments(self.ones, np.arange(0)).y4

    def market(self, with_pairs: bool = False) -> Market:
        f, divisor = self._market_rows, self.divisor
        covariances = self._with_market.yf * (1 / divisor)[:, None]
        if not self.is_complete:
            covariances[~self.active] = 0
        variance = self._over_rows(f, f) / divisor
        self.exact &= variance > LEAST_MARKET * self.trace
        squared_pairs = 0.0
        if with_pairs:
            pairs = f * f - self.row_norms()
            squared_pairs = self._over_rows(pairs, pairs) / (divisor * divisor)
        covariances = self._standardised(covariances, 1)
        return Market(covariances, variance, variance - self.trace, squared_pairs)

    def pairs(self, *terms: Pairs, market_scale: Numbers = 0.0) -> list[Numbers]:
        known = {(id(self.ones), 2): self.row_norms()}

        def along_rows(a: Array, power: int) -> Array:
            if (id(a), power) not in known:
                known[id(a), power] = self.row_sums(self._standardised(a, power), power)
            return known[id(a), power]

        def one(term: Pairs) -> Array:
            a, a_power, b, b_power, market_power = term
            left, right = along_rows(a, a_power), along_rows(b, b_power)
            power = a_power + b_power
            if power + market_power == 2:
                return np.asarray(
                    self._over_rows(left, right) / self.divisor - inner(a, b, self.variances)
                )
            if market_power == 0:
                every, same = self._over_rows(left, right), self._fourth_powers
            elif market_power == 1:
                every, same = self._over_rows(left, right, self._market_rows), self._with_market.y3f
            else:
                f = self._market_rows
                every, same = self._over_rows(left, right, f * f), self._with_market.y2f2
            different = every - inner(self._standardised(a, power), b, same)
            return np.asarray(different * market_scale**market_power / self.divisor**2)

        return [one(term) for term in terms]

    def centred_rows(self, k: int) -> WindowRows:
        own = slice(self.local.starts[k], self.local.stops[k])
        sqrt_weights = self.sqrt_weights[own]
        factors = self.divisor[k] ** -0.5 * (self.inverse_scale[k] if self.rescaled else 1)
        rows = self.z[own] * factors
        subtract_outer(rows, sqrt_weights, self.mean[k] * factors)
        if self.active[k].all():
            return WindowRows(rows, sqrt_weights, slice(None))
        return WindowRows(rows.compress(self.active[k], axis=1), sqrt_weights, self.active[k])

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        gains = self.row_sums(np.ascontiguousarray(portfolios[:, 0]), 1)
        of_sample = (self._over_rows(gains, gains) / self.divisor)[:, None]
        x = portfolios * self.scale[:, None] if self.rescaled else portfolios
        return blend.quadratic(x, of_sample)
