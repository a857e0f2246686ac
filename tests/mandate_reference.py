"""A mandate written out as a general program, for Clarabel and HiGHS. Nothing here imports lwfast.

The variables are the weights w, then u >= |w|, and then t >= |w - previous|.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.optimize import linprog

inf = np.inf


@dataclass
class Program:
    """Vectors are (p,), or numbers. A column that has NaN in the covariance is inactive."""

    covariance: np.ndarray
    expected: object = 0.0
    risk_aversion: float = 1.0
    low: object = -inf
    high: object = inf
    budget: object = 1.0
    costs: object = 0.0
    previous: object = 0.0
    benchmark: object = 0.0
    frozen: object = False
    gross: float = inf
    turnover: float = inf
    rows: list = field(default_factory=list)  # (entries, low, high, is_relative)
    borrow: object = 0.0  # on (u - w) / 2
    tracked: object = None  # the benchmark of the risk term, if that is another

    def __post_init__(self):
        S = np.asarray(self.covariance, float)
        p, active = len(S), ~np.isnan(S.diagonal())
        for name in ("expected", "low", "high", "costs", "previous", "benchmark", "frozen"):
            setattr(self, name, np.broadcast_to(np.asarray(getattr(self, name)), p))
        self.H = self.risk_aversion * np.nan_to_num(S)
        self.unit = self.H.diagonal().max() or 1
        self.mu, self.c = (np.where(active, x, 0) for x in (self.expected, self.costs))
        b = np.nan_to_num(self.benchmark)
        self.b = b * active * (b.sum() / b[active].sum() if b[~active].any() else 1)
        self.tracked = self.b if self.tracked is None else self.tracked
        self.half_fee = np.where(active, self.borrow, 0) / 2
        self.box = [
            np.where(self.frozen, self.previous, np.where(active, x, 0))
            for x in (self.low, self.high)
        ]

    def add_groups(self, labels, low=-inf, high=inf, relative=False):
        labels = np.asarray(labels)
        self.rows += [(labels == g, low, high, relative) for g in np.unique(labels)]
        return self

    def _constraints(self, turnover):
        """G x <= h and E x = e."""
        p = len(self.H)
        one, none, ones, zeros = np.eye(p), np.zeros((p, p)), np.ones(p), np.zeros(p)
        G = np.block([[one, -one, none], [-one, -one, none], [one, none, -one], [-one, none, -one]])
        G, h = (
            [*G, np.r_[zeros, ones, zeros], np.r_[zeros, zeros, ones]],
            [*zeros, *zeros, *self.previous, *-1.0 * self.previous, self.gross, turnover],
        )
        E, e = [np.zeros(3 * p)], [0]
        budget = [] if self.budget is None else [(ones, self.budget, self.budget, False)]
        for entries, low, high, relative in [
            *self.rows,
            *budget,
            *zip(one, *self.box, zeros, strict=True),
        ]:
            entries = np.nan_to_num(np.asarray(entries, float))
            size, shift = np.abs(entries).max() or 1, entries @ self.b if relative else 0
            row = np.r_[entries / size, zeros, zeros]
            if low == high:
                E.append(row), e.append((low + shift) / size)
            else:
                G += [row, -row]
                h += [(high + shift) / size, -(low + shift) / size]
        kept = np.isfinite(h)
        return np.array(G)[kept], np.array(h)[kept], np.array(E), np.array(e)

    def _linear(self, objective, constraints, bounds=(None, None)):
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        return linprog(objective, *constraints, bounds, options=options)

    def _slope(self, w):
        of_w = self.H @ (w - self.tracked) - self.mu - self.half_fee
        return np.r_[of_w, self.half_fee, self.c] / self.unit

    def least_turnover(self):
        """That the other limits force, or infinity if they conflict."""
        found = self._linear(np.repeat([0, 0, 1], len(self.H)), self._constraints(inf))
        assert found.status in (0, 2) or "primal_status is Infeasible" in found.message
        return inf if found.status else found.fun

    def optimum(self, turnover=None):
        import clarabel

        p = len(self.H)
        G, h, E, e = self._constraints(self.turnover if turnover is None else turnover)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
        basis = orth(E)  # it needs independent equalities
        E, e = basis.T @ E, basis.T @ e
        P = sparse.csc_matrix(np.triu(np.pad(self.H / self.unit, (0, 2 * p))))
        q = self._slope(np.zeros(p))
        # u and t get a far limit, where they would otherwise have none.
        G, h = np.r_[G, np.eye(3 * p)[p:]], np.r_[h, np.full(2 * p, 100)]
        cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
        rows = sparse.csc_matrix(np.r_[E, G])
        return np.array(
            clarabel.DefaultSolver(P, q, rows, np.r_[e, h], cones, settings).solve().x[:p]
        )

    def assert_feasible(self, w, turnover=inf):
        """Returns the constraints on a move from there."""
        x = np.r_[w, np.abs(w), np.abs(w - self.previous)]
        G, h, E, e = self._constraints(turnover)
        size = max(np.abs(w).sum(), 1)
        assert (G @ x - h).max() < 1e-10 * size and np.abs(E @ x - e).max() < 1e-10 * size
        assert (self.box[0] <= w).all() and (w <= self.box[1]).all()
        return G, np.maximum(h - G @ x, 0), E, np.zeros(len(e))

    def assert_optimal(self, w):
        """w meets every limit, and no feasible move lowers the objective to first order."""
        w = np.asarray(w, float)
        turnover = max(self.turnover, self.least_turnover()) if self.turnover < inf else inf
        slope = self._slope(w)
        best_move = self._linear(slope, self.assert_feasible(w, turnover), (-1, 1))
        assert best_move.status == 0
        assert -best_move.fun < 1e-8 * max(np.abs(w).sum(), 1, np.abs(slope).sum())
