"""The portfolio solver's entry: for each window, the w between bounds that minimises

    (w - benchmark)'A(w - benchmark)/2 - linear'w + sum(costs |w - previous|).

quadratic.pyx holds A, and columns.pyx the weights. With no limit but sum(w) = budget, bounded.pyx
moves them to the optimum. With the rows of limits.pyx, constrained.pyx does.
"""

from libc.math cimport NAN

from collections import namedtuple
from enum import IntEnum

import numpy as np

from ..runtime cimport borrow, give_back, idx
from .columns cimport (INFEASIBLE, NOT_CONVERGED, OVERFLOWED, SINGULAR, SKIPPED, SOLVED, UNBOUNDED,
                       Columns, Outcome)
from .constrained cimport Constrained
from .drift cimport Trading
from .limits cimport Limits
from .quadratic cimport Quadratic

from .bounded import Bounded

Status = IntEnum("Status", {
    "SOLVED": SOLVED,
    "SKIPPED": SKIPPED,  # it was not asked for, or the holdings could not drift to it
    "UNBOUNDED": UNBOUNDED,  # some riskless move gains without end
    "SINGULAR": SINGULAR,  # a block of A could not be factored
    "OVERFLOWED": OVERFLOWED,
    "NOT_CONVERGED": NOT_CONVERGED,
    "INFEASIBLE": INFEASIBLE,  # the limits conflict
})
Optima = namedtuple("Optima", ["weights", "status", "tied", "conflict", "extra_turnover",
                               "by_choice", "steps", "descents"])


def minimise(Quadratic matrices, const double[:, ::1] linear, const double[:, ::1] low,
             const double[:, ::1] high, budget, Trading trading=None, *,
             const double[:, ::1] benchmark=None, Limits limits=None, allocate=None):
    """Optima, for k windows in turn. The arrays are (k, p). A window whose first `linear` is NaN is
    skipped. Without `trading` there are no costs. Without `limits` the bounds must admit the
    budget. With them the budget must be one of their m rows, and `allocate` must give room for a
    matrix of the order that it is given.

    weights: (k, p); NaN for a window that is not solved.  status: (k,), each a Status.
    tied: (k, p): the columns whose reduced cost may be 0, which alone could differ in another.
    conflict: (k, p + m): -1 or 1 for each low or high limit that makes a window infeasible.
    extra_turnover: (k,): what the other limits force beyond the limit on turnover.
    by_choice: (k,): whether it trades more than the bounds and the budget force.
    steps: (k,): the solves made.  descents: (k,): the passes of the primal method.
    """
    matrices.scratch = borrow()
    cdef Constrained constrained = None
    if limits is not None:
        constrained = Constrained(matrices, budget, trading is not None, limits, allocate)
    cdef Columns solver = constrained or Bounded(matrices, budget, trading is not None)
    cdef idx count = matrices.count, p = matrices.p, k, j
    result = Optima(np.full((count, p), NAN), np.full(count, <idx>SKIPPED, np.intp),
                    np.zeros((count, p), bool), np.zeros((count, solver.n), np.int8),
                    np.zeros(count), np.zeros(count, bool), *np.zeros((2, count), np.intp))
    cdef double[:, ::1] weights = result.weights
    cdef unsigned char[:, ::1] tied = result.tied.view(np.uint8)
    cdef signed char[:, ::1] conflict = result.conflict
    cdef double[::1] extra_turnover = result.extra_turnover
    cdef unsigned char[::1] by_choice = result.by_choice.view(np.uint8)
    cdef idx[::1] status = result.status, steps = result.steps, descents = result.descents
    cdef Outcome outcome = SKIPPED
    cdef const double *held = NULL
    cdef const double *kept = NULL
    with nogil:
        for k in range(count):
            if linear[k, 0] != linear[k, 0]:
                continue
            solver.linear = &linear[k, 0]
            solver.low = &low[k, 0]
            solver.high = &high[k, 0]
            if benchmark is not None:
                solver.benchmark = &benchmark[k, 0]
            if trading is not None:
                if not trading.prepare(k, matrices.scratch):
                    break
                solver.costs = &trading.costs[k, 0]
                solver.previous = &trading.previous[0]
                held = trading.held
            if limits is not None:
                limits.load(k, solver.low, solver.high, solver.benchmark, held,
                            trading is not None and trading.is_opening)
                kept = &limits.kept_weights[k, 0]
            matrices.load(k)
            outcome = solver.solve(outcome == SOLVED)
            status[k] = outcome
            steps[k] = solver.steps
            descents[k] = solver.descents
            if outcome == INFEASIBLE:
                constrained.name_conflict(&conflict[k, 0])
            if outcome != SOLVED:
                continue
            for j in range(p):
                weights[k, j] = solver.w[j]
                tied[k, j] = solver.is_tied(j)
            if limits is not None:
                extra_turnover[k] = constrained.extra_turnover
            if trading is not None:
                by_choice[k] = solver.trades_by_choice()
                trading.record(solver.w, kept)
    give_back(matrices.scratch)
    matrices.scratch = None
    return result
