"""The sums that targets ask for, from a block that holds all its rows.

With y the centred rows of a window, each is made of two kinds of sum. One along a row,
sum_j a_j y_tj^e, is a matrix product for all the windows at once. One down a column,
sum_t y_tj^e f_t^l, slides. Both go by the binomial theorem from the shifted rows z to y.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from lwfast._blocks.block import Block, Unshareable, window_powers
from lwfast._blocks.conjugate import is_worth_iterating, solve_by_iteration
from lwfast._blocks.shared_core import MOST_BOUNDED_COLUMNS, forms_around_cores, rows_for_bounds
from lwfast._input.missing import take_columns
from lwfast._input.options import Options
from lwfast._kernels.blocks.block import (
    ColumnMoments,
    column_moments,
    padded_empty,
    subtract_outer,
    window_inner,
)
from lwfast._kernels.blocks.gram import Gram
from lwfast._kernels.linalg.vectors import inner
from lwfast._lib.lazy import lazy
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.forms import Form, factored
from lwfast._moments.protocols import Market, Pairs, WindowRows
from lwfast._moments.row_weights import decay
from lwfast._moments.spans import Spans
from lwfast._moments.woodbury import scaled_gram

#: Up to so many columns, a window's matrix costs less than a bounded solve's passes over its rows.
DENSE_COLUMNS = 150


class RowBlock(Block):
    """Windows over `values`, whose rows are given by `local`. There may be `members` (k, width) for
    each window, and a `given` weight for each row. Until they are returned, sums over y lack S's
    factor 1/divisor, and any standardising. The Gram matrix is formed only if `multiplied`."""

    inverse_deviations: Array  # if S is standardised
    row_norms: Array  # (k, m): `row_sums` for the squares of all columns, standardised if they are

    def __init__(
        self,
        options: Options,
        values: Array,
        local: Spans,
        members: Array | None,
        given: Array | None,
        *,
        multiplied: bool = True,
    ) -> None:
        self.local = local
        self.columns = None if members is None else np.asarray(members.any(axis=0))
        if members is not None and self.columns is not None:
            values, members = (take_columns(a, self.columns) for a in (values, members))
        weights = decay(local.stops[0] - 1 - np.arange(len(values)), options.halflife)
        if given is not None:
            weights *= given
            weights /= weights[local.core].max()
            if not np.isfinite(values[weights == 0]).all():  # gaps that no policy may see
                raise Unshareable
        super().__init__(values.dtype, values.shape[1], options, window_powers(weights, local))
        self.core_share = weights[local.core].sum() / self.total_weight
        self.members = members
        self.sqrt_weights = np.sqrt(weights)
        gaps_allowed = options.nan_policy == "omit_columns" or not multiplied
        values = values.astype(np.float64, copy=False)
        self.gram = Gram(
            values, self.sqrt_weights, self.known_mean, gaps_allowed, members, multiplied
        )
        if not multiplied and not self.gram.load_block(local.starts, local.stops):
            raise Unshareable

    @lazy
    def active(self) -> Array:
        return self.gram.active()

    @lazy
    def z(self) -> Array:
        z = padded_empty(len(self.sqrt_weights), self.p)
        self.gram.write_z(z)
        return z

    @lazy
    def off_norm(self) -> Numbers:
        if self.deviations is not None:
            return self.distance
        return self.norm - inner(self.variances, self.variances)

    def off_distance(self, estimate: Numbers, target: Blend) -> Numbers:
        return estimate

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
        return np.asarray(a * self.inverse_deviations**power) if self.deviations is not None else a

    def _over_rows(self, a: Array, b: Array, c: Array | None = None) -> Array:
        return window_inner(self.local.starts, self.local.stops, a, b, c)

    @lazy
    def _market_rows(self) -> Array:
        return self.row_sums(self._standardised(self.ones, 1), 1)

    def _column_moments(self, portfolios: Array, changes: Array) -> ColumnMoments:
        """With f the return of each window's portfolio, which differs from the one before in the
        windows `changes`."""
        edges = np.r_[0, changes, self.k].astype(np.intp)
        spans = self.local.starts, self.local.stops
        markets = portfolios[edges[:-1]] @ self.z.T
        means = inner(portfolios, self.mean)
        return column_moments(
            self.z, self.sqrt_weights, *spans, self.mean, markets, np.reshape(means, -1), edges
        )

    @lazy
    def _with_market(self) -> ColumnMoments:
        if self.deviations is not None:
            return self._column_moments(self.inverse_deviations, np.arange(1, self.k))
        changed = (self.active[1:] != self.active[:-1]).any(axis=1)
        return self._column_moments(self.ones, 1 + np.flatnonzero(changed))

    @lazy
    def market_variance(self) -> Array:
        return np.asarray(self._over_rows(self._market_rows, self._market_rows) / self.divisor)

    def market(self, with_pairs: bool = False) -> Market:
        f = self._market_rows
        divisor = self.divisor
        variance = self.market_variance
        covariances = self.with_inactive(self._with_market.yf * (1 / divisor)[:, None], 0)
        squared_pairs = 0.0
        if with_pairs:
            pairs = f * f - self.row_norms
            squared_pairs = self._over_rows(pairs, pairs) / (divisor * divisor)
        covariances = self._standardised(covariances, 1)
        return Market(covariances, variance, variance - self.trace, squared_pairs)

    def pairs(self, *terms: Pairs, market_scale: Numbers = 0.0) -> list[Numbers]:
        known = {(id(self.ones), 2): self.row_norms}
        # The fourth powers down each column come with the sums of any portfolio's returns.
        if any(term.market_power for term in terms):
            down = self._with_market
        else:
            down = self._column_moments(self.ones, np.arange(0))

        def along_rows(a: Array, power: int) -> Array:
            if (id(a), power) not in known:
                known[id(a), power] = self.row_sums(self._standardised(a, power), power)
            return known[id(a), power]

        def one(term: Pairs) -> Numbers:
            a, a_power, b, b_power, market_power = term
            left, right = along_rows(a, a_power), along_rows(b, b_power)
            power = a_power + b_power
            if power + market_power == 2:
                return self._over_rows(left, right) / self.divisor - inner(a, b, self.variances)
            f = self._market_rows if market_power else None
            market = f * f if f is not None and market_power == 2 else f
            every = self._over_rows(left, right, market)
            same = (down.y4, down.y3f, down.y2f2)[market_power]
            different = every - inner(self._standardised(a, power), b, same)
            return different * market_scale**market_power / self.divisor**2

        return [one(term) for term in terms]

    def centred_rows(self, k: int) -> WindowRows:
        own = slice(self.local.starts[k], self.local.stops[k])
        sqrt_weights = self.sqrt_weights[own]
        factors = self.divisor[k] ** -0.5 * (
            1 if self.deviations is None else self.inverse_deviations[k]
        )
        rows = self.z[own] * factors
        subtract_outer(rows, sqrt_weights, self.mean[k] * factors)
        if self.active[k].all():
            return WindowRows(rows, sqrt_weights, slice(None))
        return WindowRows(rows.compress(self.active[k], axis=1), sqrt_weights, self.active[k])

    def scaled_gram(self, rows: Array, ridge: Array) -> Array:
        return scaled_gram(rows, ridge**-0.5)

    def solve(self, blend: Blend, sides: Array) -> Array:
        """A blend of NaN is passed over."""
        if np.ravel(self.count)[0] < self.local.lengths.min():
            return super().solve(blend, sides)
        return self.solve_wide(blend, sides, self.has_enough_ridge(blend))

    def solve_wide(self, blend: Blend, sides: Array, usable: Array) -> Array:
        if is_worth_iterating(int(self.local.lengths.min()), self.p):
            return solve_by_iteration(self, self.in_data_units(blend), sides, usable)
        return np.where(usable[:, None], super().solve(blend, sides), np.nan)

    def prefers_matrices(self, mostly_free: bool) -> bool:
        """Whether a bounded solve is faster with each window's whole matrix."""
        is_tall = np.max(self.count) < self.local.lengths.min()
        return bool(is_tall and (mostly_free or self.p <= DENSE_COLUMNS))

    def forms(self, blend: Blend, mostly_free: bool) -> Iterator[Form]:
        if self.prefers_matrices(mostly_free):
            return super().forms(blend, mostly_free)
        full = self.in_data_units(blend)
        diagonals = replace(full, alpha=blend.alpha).diagonal(self.data_variances)
        return self.factored_forms(full, diagonals, mostly_free)

    def factored_forms(
        self, blend: Blend, diagonals: Array, mostly_free: bool, scale: Array | None = None
    ) -> Iterator[Form]:
        """`blend` is in the data's units. See `factored`."""
        n = int(self.local.lengths.min())
        outer_rows = rows_for_bounds(n, self.p, self.local.step)
        gains_by_cores = 3 * outer_rows < n and outer_rows < self.k * self.local.step
        if gains_by_cores and self.p <= MOST_BOUNDED_COLUMNS and not mostly_free:
            yield from forms_around_cores(self, blend, diagonals, scale)
        else:
            rows = self.z, self.sqrt_weights, self.local, self.mean
            yield Form(slice(0, self.k), factored(*rows, blend, diagonals, scale), diagonals, blend)

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        gains = self.row_sums(np.ascontiguousarray(portfolios[:, 0]), 1)
        of_sample = (self._over_rows(gains, gains) / self.divisor)[:, None]
        x = portfolios if self.deviations is None else portfolios * self.deviations[:, None]
        return blend.quadratic(x, of_sample)


class TraceBlock(RowBlock):
    """For the identity target at given intensities, where the trace is the only total needed."""

    def __init__(self, options: Options, *rows: Any) -> None:
        super().__init__(options, *rows, multiplied=False)
        unknown = np.zeros(self.k)
        trace = np.reshape(inner(self.variances), -1)
        count = np.count_nonzero(self.active, axis=1)
        self.take_totals(count, trace, unknown, unknown, unknown, unknown)
        del self.gram  # `z` and `active` are made, so its copy of the rows can go
