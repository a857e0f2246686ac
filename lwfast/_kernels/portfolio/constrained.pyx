"""The solver for a mandate's limits: the method of multipliers (Hestenes, 1969; Powell, 1969).

Each round minimises the penalised objective of penalised.pyx, which meets every condition for an
optimum but the limits, and then adds rho times each row's residual to its multiplier. A few rounds
usually meet the limits to rounding.

Where the residuals stop falling, the free columns cannot mend them. The multipliers then go on in
the same direction until a fixed variable would move, as in the dual simplex method. If none ever
would, that direction proves that the limits conflict (Farkas's lemma), and its rows are the cause.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs

import numpy as np

from ..runtime cimport idx
from .columns cimport (AT_HIGH, AT_KINK, AT_LOW, DOWN, FREE, IMPATIENT, INFEASIBLE, NOT_CONVERGED,
                       SOLVED, UP, Outcome, can_move, fix)
from .dual cimport AT_TOP, FAILED, Progress
from .limits cimport GROSS, TURNOVER, Limits, add_variable, inner, price, price_if_free
from .parallel_rows cimport separate_rows
from .penalised cimport Penalised, charges, cost_of, fee_of, kinks_price
from .quadratic cimport Quadratic

cdef enum:
    FORESEEN_ROUNDS = 6
    # dual.pyx is tried where FEWEST_FREE variables are free, if the last window had MANY_CHANGES
    # or this one has taken PATIENCE; or at once, where MANY_FREE are. If it fails, it rests for up
    # to REST windows. With damping it is tried after LONG_PATIENCE, or at once with MANY_ROWS.
    FEWEST_FREE = 100
    MANY_CHANGES = 60
    PATIENCE = 300
    MANY_FREE = 600
    REST = 32
    LONG_PATIENCE = 2500
    MANY_ROWS = 250
    # With FEW_FACTORS its steps are cheap, and FEW_CHANGES of either kind suffice.
    FEW_FACTORS = 128
    FEW_CHANGES = 20
    NO_LIMIT = 1 << 30
    MANY_COLUMNS = 1000  # from which the gradient is most of the work

#: A column stays on the shortlist if it lacks no more than this share of a candidate's mean gain.
cdef double MARGIN = 0.3
#: The least gross exposure that an answer is judged by, since the optimum may be 0.
cdef double LEAST_GROSS = 1e-4
#: rho, in typical variances: the least and the most at first, and the most ever.
cdef double PENALTY = 1e5, MOST_FIRST_PENALTY = 1e10, MOST_PENALTY = 1e11
#: The factor by which rho may grow within a window.
cdef double PENALTY_GROWTH = 1e4
#: Where the problem is nearly linear, rho starts at so many typical returns.
cdef double LINEAR_PENALTY = 300
#: A row is met to this share of its terms; or, if it can come no nearer, to the second.
cdef double TOLERANCE = 1e-13, LOOSE_TOLERANCE = 1e-11
#: The share of the largest residual that counts as 0 in a proof of conflict.
cdef double NEGLIGIBLE = 1e-10


@cython.final
cdef class Constrained(Penalised):
    def __init__(self, Quadratic matrix, budget, bint has_costs, Limits limits, allocate):
        Penalised.__init__(self, matrix, budget, has_costs, limits, allocate)
        self.residuals, self.sizes, self.stuck = np.zeros((3, self.m + 1))
        self.allocate = allocate
        self.basis = None
        self.next_rest = REST
        self.first_weights = np.zeros(self.p)
        self.widening = Widening(limits) if limits.decisions.is_scheduled else None

    cdef Outcome solve(self, bint warm) except? NOT_CONVERGED nogil:
        """The window's limits must be loaded."""
        cdef Outcome outcome = IMPATIENT
        cdef bint is_narrow
        self.take_limits()
        self.start(warm)
        self.was_at_top, self.is_at_top = warm and self.is_at_top, False
        self.fewest_free = FEWEST_FREE if self.p < MANY_COLUMNS else FEWEST_FREE // 2
        if self.has_few_factors():
            self.fewest_free = FEW_CHANGES
        self.rest -= self.rest > 0
        self.patience = LONG_PATIENCE if self.rest else PATIENCE
        cdef bint is_busy = (self.was_busy if warm else self.holds_many()) or self.is_mostly_free()
        if self.rest or not is_busy:
            is_narrow = warm and self.guess_shortlist()
            if warm and self.movable_count >= MANY_COLUMNS:
                is_narrow |= self.keep_nearest()
            self.restart()
            if is_narrow:
                self.solve_shortlist()
            outcome = self.take_rounds(False)
        if outcome == IMPATIENT and not self.rest and self.count_rows() < MANY_ROWS:
            outcome = self.solve_from_dual(False)
        if outcome == IMPATIENT:
            outcome = self.solve_from_dual(True)
        return outcome if outcome == SOLVED else self.try_plainly(outcome)

    cdef void take_limits(self) noexcept nogil:
        """As they were loaded."""
        self.extra_turnover = 0
        self.is_separated = False
        if self.widening is not None:
            self.widening.count = 0

    cdef Outcome try_plainly(self, Outcome outcome) except? NOT_CONVERGED nogil:
        """A failure may come of a high rho, or of groups that slept and would bound the objective.
        So the window is solved again with neither."""
        if outcome == INFEASIBLE and not self.is_nearly_linear:
            return outcome
        self.limits.load(self.limits.decisions.window, self.limits.budget_change,
                         self.limits.is_opening)
        self.take_limits()
        self.start(False)
        self.penalty = PENALTY * self.variance
        self.most_penalty = PENALTY_GROWTH * self.penalty
        self.patience = NO_LIMIT
        self.place_slacks()
        return self.take_rounds(False)

    cdef bint has_few_factors(self) noexcept nogil:
        return 0 < self.matrix.depth() <= min(<idx>FEW_FACTORS, self.p // 4)

    cdef bint holds_many(self) noexcept nogil:
        """Whether the columns that start from a holding are so many that many will trade."""
        cdef idx count = 0, j
        for j in range(self.p):
            count += self.state[j] == AT_KINK and self.w[j] != 0
        return count >= MANY_COLUMNS

    cdef bint is_mostly_free(self) noexcept nogil:
        """Whether the free columns are so many that their block of A should not be formed."""
        return self.free_count > MANY_FREE and 0 < self.matrix.depth() < self.free_count

    cdef idx count_rows(self) noexcept nogil:
        """Those that bind."""
        cdef idx count = 0, r
        for r in range(self.m):
            count += self.multipliers[r] != 0
        return count

    cdef Outcome solve_from_dual(self, bint may_damp) except? NOT_CONVERGED nogil:
        self.patience = NO_LIMIT if may_damp else LONG_PATIENCE
        if self.start_by_dual(may_damp):
            self.next_rest = 2
            return self.take_rounds(self.is_at_minimum())
        self.rest = self.next_rest
        self.next_rest = min(2 * self.next_rest, <idx>REST)
        self.restart()
        return self.take_rounds(False)

    cdef bint start_by_dual(self, bint may_damp) except -1 nogil:
        """Returns whether it seems to have reached the optimum, with the slacks placed."""
        cdef idx r
        if self.dual is None:
            with gil:
                self.dual = Dual(self, self.allocate)
        if not self.dual.find_ridge(self, 0):
            return False
        for r in range(self.m if self.descents else 0):  # they may be far off in mid-round
            self.multipliers[r] = 0
        self.limits.wake(NULL)
        cdef Progress progress = self.dual.solve(self, self.was_at_top and not self.steps, may_damp)
        self.is_at_top = progress == AT_TOP
        self.was_at_top = False
        if progress == FAILED:
            self.start(False)
        if progress != AT_TOP:
            return False
        self.limits.sleep_unless_needed(self.w, &self.multipliers[0])
        self.place_slacks(True)
        return True

    cdef void restart(self) noexcept nogil:
        """The rounds, from the present weights and multipliers."""
        self.factor.order = 0
        self.limits.sleep_unless_needed(self.w, &self.multipliers[0])
        self.place_slacks()

    cdef Outcome take_rounds(self, bint is_at_minimum) except? NOT_CONVERGED nogil:
        cdef double before = INFINITY, miss, length
        cdef idx slow_rounds = 0, r
        cdef Outcome outcome
        for _ in range(200 + 4 * self.n):
            outcome = SOLVED if is_at_minimum else self.minimise()
            if outcome != SOLVED:
                return outcome
            is_at_minimum = False
            miss = self.find_residuals()
            if self.limits.wake(self.w):
                self.factor.order = 0
                self.place_slacks()
                before = INFINITY
                continue
            if miss <= TOLERANCE:
                return self.finish()
            length = 0
            if self.largest_residual > before / 8:
                if not self.is_separated and self.separate():
                    before = INFINITY
                    continue
                length = self.length_of_dual_step()
                if miss <= LOOSE_TOLERANCE and (length > 1 or slow_rounds):
                    return self.finish()
                slow_rounds += 1
            before = self.largest_residual if length < 2 else INFINITY
            if length < INFINITY:
                for r in range(self.m):
                    self.multipliers[r] += self.penalty * (self.residuals[r]
                                                           + length * self.stuck[r])
            elif not (self.allow_more_turnover() or self.widen_limits()):
                return INFEASIBLE
            if slow_rounds % 8 == 7 and self.penalty < self.most_penalty:
                slow_rounds += 1
                self.penalty *= 100
                self.factor.order = 0
        return NOT_CONVERGED

    cdef int solve_shortlist(self) except -1 nogil:
        """Ordinary rounds, for as long as they go well. `solve` then checks and ends their work."""
        cdef double before = INFINITY
        cdef idx r
        cdef Outcome outcome = self.minimise()
        while (outcome == SOLVED and self.find_residuals() > TOLERANCE
               and self.largest_residual < before / 8):
            before = self.largest_residual
            for r in range(self.m):
                self.multipliers[r] += self.penalty * self.residuals[r]
            outcome = self.minimise()
        self.widen()
        # With any variable free, `minimise` takes a step, and then finds the whole gradient itself.
        return 0 if outcome == SOLVED and self.free_count else self.find_gradient()

    # The start

    cdef int start(self, bint warm) except -1 nogil:
        """Place the columns, and find their gradient. The slacks are yet to be placed."""
        cdef double volatilities = 0, count = 0, change = 0
        cdef idx j, r
        self.low = &self.limits.low[0]
        self.high = &self.limits.high[0]
        self.previous = &self.limits.previous[0]
        self.free_count = 0
        self.factor.order = 0
        for j in range(self.p):
            self.place(j, warm)
            self.first_weights[j] = NAN if self.state[j] == FREE else self.w[j]
        for j in range(self.p, self.n):
            fix(self, j, 0)
        self.begin()
        self.freed = 0
        for j in range(self.p):
            volatilities += self.volatility[j]
            count += self.volatility[j] > 0
        self.typical_volatility = volatilities / count if count else 1
        cdef double variance = self.typical_volatility ** 2
        if warm:  # each window's A may have its own unit
            change = variance / self.variance
        self.variance = variance
        for r in range(self.m):
            self.multipliers[r] = self.multipliers[r] * change if warm else 0
        self.least_gross = max(fabs(self.budget), min(self.gross(), 1), LEAST_GROSS,
                               self.benchmark_size / self.typical_volatility)
        self.penalty = min(max(PENALTY * variance, LINEAR_PENALTY * self.typical_return()),
                           MOST_FIRST_PENALTY * variance)
        self.most_penalty = min(PENALTY_GROWTH * self.penalty, MOST_PENALTY * variance)
        self.is_nearly_linear = self.penalty > PENALTY * variance
        self.least_size = 1e-3 * self.least_gross * self.typical_volatility
        self.find_gradient()
        self.gradient.anchor_here(self.w, self.size)
        return 0

    cdef double typical_return(self) noexcept nogil:
        """With any cost, over the gross exposure."""
        cdef double total = 0
        cdef idx j
        for j in range(self.p):
            total += fabs(self.linear[j]) + cost_of(self, j)
        return total / self.p / max(self.least_gross, 1)

    cdef bint guess_shortlist(self) noexcept nogil:
        """By the last window's multipliers."""
        cdef idx j
        for j in range(self.p):
            self.reduced_cost[j] = (self.gradient.values[j]
                                    + price(self.limits, j, &self.multipliers[0]))
        return self.narrow(self.multipliers[<idx>GROSS])

    cdef bint keep_nearest(self) noexcept nogil:
        """Let only the columns move that gain by it or nearly do, by the last window's multipliers.
        Returns whether those are far fewer."""
        cdef double *losses = &self.entries[0]
        cdef double gains = 0
        cdef idx gaining = 0, count = 0, i, j, direction
        for i in range(self.movable_count):
            j = self.movable[i]
            losses[i] = 0 if self.state[j] == FREE else INFINITY
            for direction in range(DOWN, UP + 1, 2):
                if self.state[j] != FREE and can_move(self, j, direction):
                    losses[i] = min(losses[i], self.loss(j, direction))
            gains -= min(losses[i], 0)
            gaining += losses[i] < 0
        for i in range(self.movable_count):
            self.candidates[count] = self.movable[i]
            count += losses[i] * gaining <= MARGIN * gains
        if 2 * count > self.movable_count:
            return False
        for i in range(count):
            self.movable[i] = self.candidates[i]
        self.movable_count = count
        return True

    cdef void place(self, idx j, bint warm) noexcept nogil:
        """A column starts from what is held, if trading costs or counts. Otherwise it starts from
        the last window's answer if `warm`, and failing that from 0."""
        cdef double low = self.low[j], high = self.high[j], start = 0
        cdef bint is_free = low == -INFINITY and high == INFINITY
        is_free &= not (self.limits.is_used[<idx>GROSS] or fee_of(self, j))
        if cost_of(self, j) > 0 or self.limits.is_used[<idx>TURNOVER]:
            start = self.previous[j]
            is_free = False
        elif warm:
            start = self.w[j]
            is_free = self.state[j] == FREE
            if self.state[j] == AT_LOW and low > -INFINITY:
                start = low
            elif self.state[j] == AT_HIGH and high < INFINITY:
                start = high
        fix(self, j, min(max(start, low), high))
        if is_free and low < start < high:
            self.set_free(j, UP)

    cdef void place_slacks(self, bint are_met=False) noexcept nogil:
        """Each where it is best for the present weights, with `multipliers` taken for y. If the
        rows `are_met` already, their rounding is kept out of the multipliers."""
        cdef double best, y
        cdef idx j, r
        for j in range(self.p, self.n):
            fix(self, j, 0)
        self.list_free()
        self.limits.evaluate(self.w, &self.residuals[0], &self.sizes[0])
        for r in range(self.m):
            if self.limits.is_asleep[r]:
                continue
            j = self.p + r
            y = self.multipliers[r] * self.limits.is_used[r]
            best = self.residuals[r] + y / self.penalty
            if are_met and y:
                best = self.high[j] if y > 0 else self.low[j]
            fix(self, j, min(max(best, self.low[j]), self.high[j]))
            self.multipliers[r] = y if are_met else self.penalty * (best - self.w[j])
            if self.low[j] < best < self.high[j]:
                self.set_free(j, UP)

    # The rounds

    cdef double find_residuals(self) noexcept nogil:
        """Returns the largest, as a share of its row's terms."""
        cdef double gross = max(self.gross(), self.least_gross), miss = 0
        cdef idx r
        self.limits.evaluate(self.w, &self.residuals[0], &self.sizes[0])
        self.residuals[self.m] = 0
        self.largest_residual = 0
        self.rounding = 0
        for r in range(self.m):
            self.residuals[r] -= self.w[self.p + r]
            self.sizes[r] += gross
            if self.residuals[r] != 0:
                miss = max(fabs(self.residuals[r]) / self.sizes[r], miss)
                self.largest_residual = max(self.largest_residual, fabs(self.residuals[r]))
                self.rounding = max(self.rounding, 16 * DBL_EPSILON * self.sizes[r])
        return miss

    cdef bint separate(self) except -1 nogil:
        """Once in a window, when the rounds first slow down. Returns whether they start anew."""
        self.is_separated = True
        if self.basis is None:
            with gil:
                self.basis = np.empty((self.limits.dense, self.n + 1))
        if not separate_rows(self.limits, max(self.gross(), self.least_gross), self.basis):
            return False
        self.factor.order = 0
        self.change_turnover(0)
        return True

    cdef inline double negligible(self) noexcept nogil:
        return NEGLIGIBLE * self.largest_residual + self.rounding

    cdef double rate(self, idx j, idx direction) noexcept nogil:
        """How fast the rows, weighted by `stuck`, grow as a fixed variable moves that way."""
        cdef const double *stuck = &self.stuck[0]
        if j >= self.p:
            return -direction * stuck[j - self.p]
        return direction * (price(self.limits, j, stuck) + kinks_price(self, j, direction, stuck))

    cdef double loss(self, idx j, idx direction) noexcept nogil:
        """How fast the objective grows, likewise."""
        cdef const double *multipliers = &self.multipliers[0]
        if j >= self.p:
            return -direction * multipliers[j - self.p]
        return direction * (self.gradient.values[j] + price(self.limits, j, multipliers)
                            + kinks_price(self, j, direction, multipliers)
                            + charges(self, j, direction))

    cdef int find_stuck(self) except -1 nogil:
        """The residuals that a few more rounds would leave, if no variable were freed or fixed."""
        cdef double *move = &self.entries[0]
        cdef idx i, r
        self.extend_factor()
        for r in range(self.m):
            self.stuck[r] = self.residuals[r]
        for _ in range(FORESEEN_ROUNDS):
            for i in range(self.free_count):
                move[i] = price_if_free(self.limits, self.free[i], &self.stuck[0])
            self.factor.apply(move)
            for i in range(self.free_count):
                add_variable(self.limits, self.free[i], -self.penalty * move[i], &self.stuck[0])
            self.stuck[self.m] = 0
        return 0

    cdef double length_of_dual_step(self) except? -1 nogil:
        """Along `stuck`, in ordinary steps: to the top of the dual function, or to where a fixed
        variable would be freed. It is infinite if no variable's move lowers those residuals."""
        cdef double *rates = &self.entries[0]
        cdef double length = INFINITY, largest = 0, rate, reach, loss
        cdef bint free_can_help = False
        cdef idx i, j, direction
        self.find_stuck()
        for i in range(self.m):
            largest = max(largest, fabs(self.stuck[i]))
        if largest < self.largest_residual / 2:
            return 0
        for j in range(self.n):
            for direction in range(DOWN, UP + 1, 2):
                if self.state[j] != FREE and can_move(self, j, direction):
                    rate = self.rate(j, direction)
                    reach = min((self.high[j] - self.low[j]) / self.least_gross, 1)
                    if rate * reach < -NEGLIGIBLE * largest:
                        loss = max(self.loss(j, direction), 0) + 2 * self.allowances[j]
                        length = min(length, loss / (-rate * self.penalty))
        for i in range(self.free_count):
            rates[i] = price_if_free(self.limits, self.free[i], &self.stuck[0])
            free_can_help |= fabs(rates[i]) > NEGLIGIBLE * largest
        if not free_can_help:
            return length
        self.factor.forward(rates)
        return min(length, inner(&self.stuck[0], &self.stuck[0], self.m)
                   / (self.penalty * inner(rates, rates, self.free_count)))

    cdef bint allow_more_turnover(self) noexcept nogil:
        """If the limit on turnover is part of the conflict, raise it by the least that the proof
        leaves possible. So it never passes what the other limits force."""
        cdef double own = self.stuck[<idx>TURNOVER]
        if not own > 4 * self.negligible():
            return False
        cdef double extra = inner(&self.stuck[0], &self.residuals[0], self.m) / own
        self.change_turnover(extra)
        return True

    cdef bint widen_limits(self) noexcept nogil:
        """If kept weights are the cause of the conflict. Wider limits may force less trading."""
        cdef double gap = inner(&self.stuck[0], &self.residuals[0], self.m)
        if self.widening is None or not self.widening.widen(&self.stuck[0], gap, self.negligible()):
            return False
        self.change_turnover(-self.extra_turnover)
        return True

    cdef bint has_widened(self) noexcept nogil:
        return self.widening is not None and self.widening.count > 0

    cdef void change_turnover(self, double extra) noexcept nogil:
        """Raise its limit, and start the rounds anew from the present weights."""
        cdef idx r
        for r in range(self.m):
            self.multipliers[r] = 0
        self.extra_turnover += extra
        self.limits.high[self.p + <idx>TURNOVER] += extra
        self.place_slacks()

    # The answer

    cdef Outcome finish(self) noexcept nogil:
        """A free weight that has all but reached the end of its stretch, or 0, is put there."""
        cdef double near = 2 * TOLERANCE * max(self.gross(), self.least_gross), room = 20 * near
        cdef double[3] places
        cdef idx changes = 0, i, j, place
        for j in range(self.p):
            if self.state[j] == FREE:
                changes += self.first_weights[j] == self.first_weights[j]
            else:
                changes += self.first_weights[j] != self.w[j]
        self.was_busy = (changes >= (FEW_CHANGES if self.has_few_factors() else MANY_CHANGES)
                         and self.free_count >= self.fewest_free)
        for i in range(self.free_count):
            j = self.free[i]
            places[:] = [self.floor[j], self.ceiling[j],
                         min(max(0, self.floor[j]), self.ceiling[j])]
            for place in range(3 if j < self.p else 0):
                if fabs(self.w[j] - places[place]) <= min(near, room):
                    room -= fabs(self.w[j] - places[place])
                    self.w[j] = places[place]
                    break
        return SOLVED

    cdef void name_conflict(self, signed char *sides) noexcept nogil:
        """After INFEASIBLE. For each column, and then each row: 1 if its high limit is part of the
        cause, -1 if its low one is, and otherwise 0."""
        cdef double least = 1000 * self.negligible()
        cdef idx j, direction
        least = min(least, self.largest_residual / 100)
        for j in range(self.n):
            for direction in range(DOWN, UP + 1, 2):
                if (self.state[j] != FREE and not can_move(self, j, direction)
                        and self.rate(j, direction) < -least):
                    sides[j] = direction
