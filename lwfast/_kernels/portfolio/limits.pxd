cimport cython

from ..runtime cimport Numbers, idx, ops_for
from .decisions cimport Decisions

cdef enum:  # the first rows
    GROSS, TURNOVER, FIRST_LINEAR


@cython.final
cdef class Limits:
    cdef object arguments  # keeps the views alive
    cdef idx p, width, m
    cdef idx dense, groupings  # the rows that have an entry for every column; the sets of groups
    cdef const idx[::1] columns, first_groups
    cdef const unsigned char[:, ::1] active
    cdef const unsigned char[::1] is_relative
    cdef const double[:, ::1] lows, highs
    cdef Numbers *vectors
    cdef Decisions decisions
    cdef bint has_budget
    # Of the window that is loaded. Each row is divided by its `unit`.
    cdef double budget_change
    cdef bint is_opening
    cdef double[:, ::1] entries  # (p, dense). A free column's first two are its stretch's signs
    cdef idx[:, ::1] groups  # (p, groupings): each column's rows; m stands for none
    cdef idx[:, ::1] all_groups  # the same, where `groups` has m for a row that is asleep
    cdef double[::1] unit, offset  # (m + 1,): a row's limits are the caller's less its offset
    # (p + m,): for the columns, and then for each row's slack. A row with no limit has 0 and 0.
    cdef double[::1] low, high, previous
    cdef unsigned char[::1] is_used
    cdef unsigned char[::1] is_asleep  # a group that is left out until its limit is passed
    cdef double[::1] sums  # room for (m + 1,)

    cdef void load(self, idx k, double budget_change, bint is_opening) noexcept nogil
    cdef void load_offsets(self, idx k) noexcept nogil
    cdef void load_entries(self, idx k) noexcept nogil
    cdef inline double entry_of(self, idx row, idx k, idx column) noexcept nogil
    cdef double room_of_stuck(self, const double *weights, double negligible) noexcept nogil
    cdef void set_signs(self, idx j, double trade, double position) noexcept nogil
    cdef void sleep_unless_needed(self, const double *w, const double *y) noexcept nogil
    cdef bint wake(self, const double *w) noexcept nogil
    cdef void sum_groups(self, const double *w) noexcept nogil
    cdef void hide_sleepers(self) noexcept nogil
    cdef idx group_of(self, idx grouping, idx k, idx column) noexcept nogil
    cdef void evaluate(self, const double *w, double *values, double *sizes) noexcept nogil


cdef inline double inner(const double *a, const double *b, idx count) noexcept nogil:
    cdef double total = 0
    cdef idx i
    if count > 8:
        return ops_for(8).dot(a, b, count)
    for i in range(count):
        total += a[i] * b[i]
    return total


cdef inline double price(Limits self, idx j, const double *multipliers) noexcept nogil:
    """Column j's entries in the linear rows, times `multipliers` (m + 1,), whose last is 0."""
    cdef double total = inner(&self.entries[j, 0] + <idx>FIRST_LINEAR,
                              multipliers + <idx>FIRST_LINEAR, self.dense - <idx>FIRST_LINEAR)
    cdef idx g
    for g in range(self.groupings):
        total += multipliers[self.groups[j, g]]
    return total


cdef inline void write_prices(Limits self, const idx *columns, idx count, const double *multipliers,
                              double *to) noexcept nogil:
    """Put in `to` (p,) the `price` of each of these columns."""
    cdef idx i
    for i in range(count):
        to[columns[i]] = price(self, columns[i], multipliers)


cdef inline void add_variable(Limits self, idx j, double amount, double *rows) noexcept nogil:
    """Add so much of a free variable to `rows` (m + 1,), whose last is rubbish. A slack counts
    against its row."""
    cdef idx r
    if j >= self.p:
        rows[j - self.p] -= amount
        return
    for r in range(self.dense):
        rows[r] += amount * self.entries[j, r]
    for r in range(self.groupings):
        rows[self.groups[j, r]] += amount


cdef inline double price_if_free(Limits self, idx j, const double *multipliers) noexcept nogil:
    """`price` over all the rows, for a free variable."""
    if j >= self.p:
        return -multipliers[j - self.p]
    return price(self, j, multipliers) + inner(&self.entries[j, 0], multipliers, FIRST_LINEAR)
