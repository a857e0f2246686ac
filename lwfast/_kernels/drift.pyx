"""How weights drift with the prices between two trades.

Weights are fractions of wealth, and what is not invested is cash that earns nothing. On a row of
simple returns x, w_j becomes w_j (1 + x_j) / (1 + w'x). A missing return counts as 0.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from collections import namedtuple

import numpy as np

from .runtime cimport borrow, get, give_back, view

#: A portfolio that keeps less than this share of its wealth has lost everything but for rounding.
cdef double LEAST_WEALTH = 1e-12

Ledger = namedtuple("Ledger", ["gross", "turnover", "paid", "unpriced"])


@cython.final
cdef class Holdings:
    """The `weights` (p,) held at the close of a `row` of `returns` (n, p)."""

    def __init__(self, returns, weights, idx row):
        view(returns, &self.data)
        self.returns = returns
        self.p = self.data.first.columns
        self.weights = np.array(weights, np.float64)
        self.w = self.weights
        self.moves = np.empty(self.p)
        self.row = row
        if self.w.shape[0] != self.p or not 0 <= row < self.data.first.rows:
            raise ValueError("the weights, or their row, do not fit the returns")

    cdef bint earn(self) noexcept nogil:
        """Pass on to the next row. It returns False, and changes nothing, if a held return is below
        -1 or infinite, or if everything is lost."""
        cdef idx first = (self.row + 1) * self.data.first.row_stride, j
        cdef double gain = 0, move
        cdef bint is_valid = True
        for j in range(self.p):
            move = get(self.data.first.data, self.data.ops.itemsize,
                       first + j * self.data.first.column_stride)
            move = move if (move == move) & (self.w[j] != 0) else 0
            is_valid &= move >= -1
            gain += self.w[j] * move
            self.moves[j] = move
        if not (is_valid and LEAST_WEALTH < 1 + gain < INFINITY):
            return False
        for j in range(self.p):
            self.w[j] = self.w[j] * (1 + self.moves[j]) / (1 + gain)
        self.gain = gain
        self.row += 1
        return True

    cdef bint drift(self, idx row, Scratch scratch) except -1 nogil:
        while self.row < min(row, self.data.first.rows - 1) and self.earn():
            scratch.spend(40.0 * self.p)
        return self.row == row

    def drift_to(self, idx row):
        """Returns whether it got there. If not, the row after `self.row` could not be earned."""
        cdef Scratch scratch = borrow()
        cdef bint arrived
        with nogil:
            arrived = self.drift(row, scratch)
        give_back(scratch)
        return arrived


@cython.final
cdef class Trading:
    """For the bounded solver: what trades cost in k windows, and the weights that each starts from.

    costs, previous: (k, p). In a backtest `previous` is written here, from `holdings` as they drift
    to each of the rows `ends` (k,). `columns` (p,) has the solver's columns among theirs.
    """

    def __init__(self, costs, previous, Holdings holdings=None, ends=None, columns=None):
        self.costs = costs
        self.previous = previous
        self.holdings = holdings
        self.ends = ends
        self.columns = columns

    cdef bint prepare(self, idx k, Scratch scratch) except -1 nogil:
        """Returns whether window k has weights to start from."""
        cdef idx j
        if self.holdings is None:
            return True
        if not self.holdings.drift(self.ends[k], scratch):
            return False
        for j in range(self.columns.shape[0]):
            self.previous[k, j] = self.holdings.w[self.columns[j]]
        return True

    cdef void record(self, const double *w) noexcept nogil:
        """Trade to the solver's weights. Any other column is sold."""
        cdef idx j
        if self.holdings is None:
            return
        for j in range(self.holdings.p):
            self.holdings.w[j] = 0
        for j in range(self.columns.shape[0]):
            self.holdings.w[self.columns[j]] = w[j]


def follow(Holdings holdings, const idx[::1] ends, const double[:, :] weights,
           const double[:, :] costs):
    """The Ledger of trading to `weights` (k, p) at the rows `ends`, which are in order. A row of
    `weights` that begins with NaN is no trade. It stops before a row that cannot be earned.

    gross, turnover, paid: one entry for each row after that of `holdings`.
    unpriced: None, or the first window and column that trade at a cost that is not finite.
    """
    cdef idx first = holdings.row, count = holdings.data.first.rows - first - 1, k = 0, t, j
    cdef idx unpriced_window = -1, unpriced_column = -1
    entries = np.zeros((3, count))
    cdef double[::1] gross = entries[0], turnover = entries[1], paid = entries[2]
    cdef double traded, total, charge
    cdef Scratch scratch = borrow()
    with nogil:
        for t in range(count):
            total = 0
            charge = 0
            while k < ends.shape[0] and ends[k] == first + t:
                for j in range(holdings.p if weights[k, 0] == weights[k, 0] else 0):
                    traded = fabs(weights[k, j] - holdings.w[j])
                    holdings.w[j] = weights[k, j]
                    total += traded
                    if costs[k, j] < INFINITY:
                        charge += traded * costs[k, j]
                    elif traded and unpriced_window < 0:
                        unpriced_window = k
                        unpriced_column = j
                k += 1
            if not holdings.drift(first + t + 1, scratch):
                break
            gross[t] = holdings.gain
            turnover[t] = total
            paid[t] = charge
    give_back(scratch)
    return Ledger(*entries, None if unpriced_window < 0 else (unpriced_window, unpriced_column))
