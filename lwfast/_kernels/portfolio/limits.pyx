"""The rows of a mandate: limits on sums of the weights, for k windows.

The first two rows are the gross exposure and the turnover. Then come the rows that have an entry
for every column, such as the budget, and then one for each group. An inactive column is no variable
of the solver's, so what it holds or sells is taken out of the limits.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdlib cimport free, malloc

import numpy as np

from ..runtime cimport number, view_numbers


@cython.final
cdef class Limits:
    """Arrays over all columns are (k, width), and a float may stand for one.

    columns: (p,), the solver's among all.  active: a mask over all.
    exposures: the entries of each dense row after the first two. NaN counts as 0.
    groupings: for each set of groups, each column's group by its number; -1 for none.
    group_counts: the number of groups in each set.
    low, high: (k, m).  is_relative: (m,), whether a row limits w - benchmark.
    frozen: 1 where a column stays as it is held.

    `kept` (k, width) receives the weights of the frozen columns that are inactive.
    """

    def __init__(self, *, columns, active, exposures, groupings, group_counts, low, high,
                 is_relative, frozen):
        cdef idx count = len(low), i
        self.arguments = exposures, groupings, frozen
        self.columns = columns
        self.active = active.view(np.uint8)
        self.p = len(columns)
        self.width = active.shape[1]
        self.m = low.shape[1]
        self.dense = FIRST_LINEAR + len(exposures)
        self.groupings = len(groupings)
        self.first_groups = np.cumsum([self.dense, *group_counts], dtype=np.intp)
        self.lows = low
        self.highs = high
        self.is_relative = is_relative.view(np.uint8)
        self.vectors = <Numbers *>malloc((self.dense + self.groupings) * sizeof(Numbers))
        if self.vectors == NULL:
            raise MemoryError
        for i, vectors in enumerate([*exposures, *groupings], FIRST_LINEAR):
            view_numbers(vectors, self.vectors + i, count, self.width)
        view_numbers(frozen, &self.frozen, count, self.width)
        self.kept = np.zeros((count, self.width))
        self.kept_weights = self.kept
        self.entries = np.zeros((self.p, self.dense))
        self.groups = np.zeros((self.p, max(self.groupings, 1)), np.intp)
        self.unit, self.offset = np.ones((2, self.m + 1))
        self.low, self.high, self.previous = np.zeros((3, self.p + self.m))
        self.is_used = np.zeros(self.m + 1, np.uint8)

    def __dealloc__(self):
        free(self.vectors)

    cdef idx group_of(self, idx grouping, idx k, idx column) noexcept nogil:
        """Its row, or m if it has none that has a limit."""
        cdef double group = number(self.vectors + self.dense + grouping, k, column)
        cdef idx row = self.first_groups[grouping] + <idx>group if group >= 0 else self.m
        return row if self.is_used[row] else self.m

    cdef void load(self, idx k, const double *low, const double *high, const double *benchmark,
                   const double *held, bint is_opening) noexcept nogil:
        """`held` is over all columns, the others over the solver's. The last two may be NULL."""
        cdef idx p = self.p, column, j, r
        for r in range(self.m):
            self.is_used[r] = self.lows[k, r] > -INFINITY or self.highs[k, r] < INFINITY
            self.offset[r] = 0
        self.is_used[<idx>TURNOVER] &= not is_opening
        for j in range(p):
            column = self.columns[j]
            self.low[j] = low[j]
            self.high[j] = high[j]
            self.previous[j] = held[column] if held != NULL and self.active[k, column] else 0
            if number(&self.frozen, k, column) == 1:
                self.low[j] = self.high[j] = self.previous[j]
        if held != NULL:
            self.set_inactive_aside(k, held)
        self.load_entries(k, benchmark)
        for r in range(self.m):
            self.low[p + r] = self.high[p + r] = 0
            if self.is_used[r]:
                self.low[p + r] = (self.lows[k, r] - self.offset[r]) / self.unit[r]
                self.high[p + r] = (self.highs[k, r] - self.offset[r]) / self.unit[r]

    cdef void set_inactive_aside(self, idx k, const double *held) noexcept nogil:
        cdef idx column, r
        cdef double entry
        for column in range(self.width):
            if self.active[k, column] or held[column] == 0:
                continue
            if number(&self.frozen, k, column) != 1:
                self.offset[<idx>TURNOVER] += fabs(held[column])
                continue
            self.kept_weights[k, column] = held[column]
            self.offset[<idx>GROSS] += fabs(held[column])
            for r in range(FIRST_LINEAR, self.dense):
                entry = number(self.vectors + r, k, column)
                self.offset[r] += entry * held[column] if isfinite(entry) else 0
            for r in range(self.groupings):
                self.offset[self.group_of(r, k, column)] += held[column]

    cdef void load_entries(self, idx k, const double *benchmark) noexcept nogil:
        """Each dense row gets entries whose root mean square is 1, whatever its units."""
        cdef idx j, r, row, count
        cdef double entry, largest, squares
        for r in range(FIRST_LINEAR, self.dense):
            largest = squares = count = 0
            for j in range(self.p):
                entry = 0
                if self.is_used[r] and self.active[k, self.columns[j]]:
                    entry = number(self.vectors + r, k, self.columns[j])
                if benchmark != NULL and self.is_relative[r]:
                    self.offset[r] -= entry * benchmark[j]
                self.entries[j, r] = entry
                largest = max(largest, fabs(entry))
                count += entry != 0
            for j in range(self.p if count else 0):
                squares += (self.entries[j, r] / largest) ** 2
            self.unit[r] = largest * sqrt(squares / count) if count else 1
            for j in range(self.p):
                self.entries[j, r] /= self.unit[r]
        for r in range(self.groupings):
            for j in range(self.p):
                row = self.groups[j, r] = self.group_of(r, k, self.columns[j])
                if benchmark != NULL and row < self.m and self.is_relative[row]:
                    self.offset[row] -= benchmark[j]

    cdef void evaluate(self, const double *w, double *values, double *sizes) noexcept nogil:
        """Each row's sum at the weights w, and the sum of its terms' sizes. Both are (m + 1,)."""
        cdef idx j, r
        cdef double gross = 0, turnover = 0, term
        for r in range(self.m + 1):
            values[r] = 0
            sizes[r] = fabs(self.offset[r] / self.unit[r])
        for j in range(self.p):
            turnover += fabs(w[j] - self.previous[j])
            if w[j] == 0:
                continue
            gross += fabs(w[j])
            for r in range(FIRST_LINEAR, self.dense):
                term = self.entries[j, r] * w[j]
                values[r] += term
                sizes[r] += fabs(term)
            for r in range(self.groupings):
                values[self.groups[j, r]] += w[j]
                sizes[self.groups[j, r]] += fabs(w[j])
        values[<idx>GROSS] = gross * self.is_used[<idx>GROSS]
        values[<idx>TURNOVER] = turnover * self.is_used[<idx>TURNOVER]
        sizes[<idx>GROSS] += gross
        sizes[<idx>TURNOVER] += turnover
