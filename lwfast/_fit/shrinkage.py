"""The result of `fit`."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._fit.estimate_state import from_state, to_state
from lwfast._given.as_estimate import DENSE, FACTORS, GivenEstimate, read_one_window
from lwfast._input.labels import Labels, Names
from lwfast._input.mistakes import HoldingWarning, about_portfolios, stale
from lwfast._input.table import read_vectors
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.formats import check_format
from lwfast._lib.memory import allocate
from lwfast._lib.typing import Array, Data, Numbers
from lwfast._lib.warn import OneWarning, report
from lwfast._moments.numbers import as_array
from lwfast._portfolio.betas import betas
from lwfast._portfolio.calm import about_calm_column, calm_column
from lwfast._portfolio.methods import PortfolioMethods
from lwfast._portfolio.optimal import dtype_of_weights, optimal
from lwfast._portfolio.remarks import Remarks
from lwfast._portfolio.risk_shares import contributions, parity
from lwfast._problem.doubts import about_previous
from lwfast._problem.reader import Arguments, check_weighted, market_of, read_problem
from lwfast._problem.standing import OUTSIDER, QUIET, has_any
from lwfast._problem.vectors import HELD_OR_NOT, check_finite, check_holdings, read_budgets
from lwfast._problem.windows import Stack
from lwfast._saved import old_formats

FORMAT = 3


def not_estimated(name: str) -> ValueError:
    return ValueError(
        f"{name} needs the rows or the intensity of an estimate, but this risk model was given as "
        "it is, by from_covariance or from_factors"
    )


def _paper_scalar(name: str, meaning: str) -> Any:
    return property(lambda self: self._each(name, lambda e: e.paper_value(name)), doc=meaning)


class Shrinkage(PortfolioMethods):
    """One shrunk covariance, which can be read, solved with, and optimised against.

    `fit` and `Online.estimate` return one, and so does indexing a `Rolling`. `from_covariance` and
    `from_factors` make one of your own risk model. It is immutable and can be pickled, and later
    changes to the data do not reach it. ``np.asarray`` gives its matrix.

    Notes
    -----
    A column that was left out of the estimate is *inactive*. It has NaN in its row and column of
    the matrices, and a weight of 0 in a portfolio. For a stack of windows, each member gains the
    stack's leading dimensions.

    One window of a `Rolling` follows that backtest's rules for columns without a price, so its
    portfolios are the backtest's. A `benchmark` counts as dated there if it is a Series named by a
    date, as a row of a DataFrame is; a row of an earlier date is refused. One window of a
    `forecast` keeps its stand-ins for risk.

    If the data was a DataFrame, results are labelled, and labelled arguments are aligned with its
    columns. They need every column's label, including those of inactive columns.

    No p x p matrix is built until one is asked for. With p > n and a named target, every other
    member costs O(n²p) time and O(np) memory.

    The estimate counts as singular if less than 32 ε √p of some column's variance is its own, where
    ε is the precision of the data.

    `m`, `d2`, `b2`, `a2` and `risk` are the paper's scalars, in its norm, which is divided by p.
    Under `standardize` they describe the scaled columns, and in a forecast the standardised
    residuals. For variants "s" and "oas", `m` and `a2` carry the factor (n - 1)/n. `risk` is
    a2 b2 / d2. Under a fixed intensity δ it becomes (1 - δ)² b2 + δ² a2, and the others stay as
    estimated. So it is under "likelihood", whose scalars are those of "u".

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> estimate = lwfast.fit(np.random.default_rng(0).normal(size=(40, 100)) * np.arange(1, 101))
    >>> b = np.ones(100)
    >>> np.allclose(estimate.covariance @ estimate.solve(b), b)
    True
    """

    __module__ = "lwfast"
    _estimates: list[DirectEstimate]
    _leading: tuple[int, ...]  # the stack's shape
    _labels: Labels
    _variant: str | None  # None for a risk model that was given
    _portfolio_warning: HoldingWarning | None
    _cache: dict[str, Array]
    #: For one window of a backtest: the flags (1, p) of its columns, and the label of its last row.
    _standing: Array | None = None
    _label: Any = None

    def __init__(self) -> None:
        raise TypeError(
            "a Shrinkage is made by lwfast.fit, lwfast.rolling or lwfast.Online; or from your own "
            "risk model, by Shrinkage.from_covariance or from_factors"
        )

    @classmethod
    def _given(cls, estimate: GivenEstimate) -> "Shrinkage":
        result = object.__new__(cls)
        result._fill([estimate], None, None)
        return result

    @classmethod
    @fill_shared
    def from_covariance(cls, covariance: Data) -> "Shrinkage":
        """Use a covariance matrix of your own, exactly as it is given.

        Parameters
        ----------
        %(given_covariance)s

        Returns
        -------
        Shrinkage
            Members that need the rows or an intensity raise a ValueError.

        Raises
        ------
        ValueError
            If the matrix is no covariance. The message says by how much it misses.

        Examples
        --------
        >>> import lwfast
        >>> lwfast.Shrinkage.from_covariance([[1e-4, 0], [0, 3e-4]]).min_variance().round(2)
        array([0.75, 0.25])
        """
        return cls._given(read_one_window(DENSE, [covariance]))

    @classmethod
    @fill_shared
    def from_factors(
        cls, exposures: Data, factor_covariance: Data, specific_variance: Data
    ) -> "Shrinkage":
        """Use a factor model of your own, which is never made dense.

        The covariance is ``exposures @ factor_covariance @ exposures.T + diag(specific_variance)``.

        Parameters
        ----------
        %(given_factors)s

        Returns
        -------
        Shrinkage
            Its columns are the rows of `exposures`. Members that need the rows of data or an
            intensity raise a ValueError.

        Raises
        ------
        ValueError
            If the model is no covariance, or its labels do not fit.

        Examples
        --------
        >>> import lwfast
        >>> model = lwfast.Shrinkage.from_factors([[1], [1]], [[1e-4]], [1e-4, 3e-4])
        >>> model.min_variance().round(2)
        array([0.75, 0.25])
        """
        given = exposures, factor_covariance, specific_variance
        return cls._given(read_one_window(FACTORS, given))

    def _fill(
        self, estimates: list[DirectEstimate], variant: str | None, warning: HoldingWarning | None
    ) -> None:
        names = estimates[0].names
        state = self.__dict__  # since `__setattr__` refuses
        state["_estimates"] = estimates
        state["_variant"] = variant
        state["_leading"] = names.leading
        state["_labels"] = names.labels
        state["_portfolio_warning"] = warning
        state["_cache"] = {}

    def _on_schedule(self, standing: Array, label: Any, cash: list[int]) -> "Shrinkage":
        """Of the columns that have stopped moving, only those taken for `cash` need a warning."""
        warning = self._portfolio_warning
        if warning is not None and warning.columns is not None:
            warning = warning._replace(columns=cash)
        self.__dict__.update(_standing=standing, _label=label, _portfolio_warning=warning)
        return self

    @property
    def _p(self) -> int:
        return self._estimates[0].width

    @property
    def _dtype(self) -> np.dtype:
        return self._estimates[0].sums.dtype

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("a Shrinkage is immutable")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "estimates": [to_state(estimate) for estimate in self._estimates],
            "leading": self._leading,
            "library": self._labels.library,
            "columns": self._labels.columns,
            "variant": self._variant,
            "holding_warning": self._portfolio_warning and tuple(self._portfolio_warning),
            "standing": self._standing,
            "label": self._label,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, FORMAT, "Shrinkage")
        state = old_formats.shrinkage(state)
        names = Names(Labels(state["library"], None, state["columns"]), leading=state["leading"])
        kind = GivenEstimate if state["variant"] is None else DirectEstimate
        estimates = []
        for part in state["estimates"]:
            estimates.append(from_state(part, names, kind))
            names = names.of_window(estimates[-1].sums.k)
        warning = state["holding_warning"]
        self._fill(estimates, state["variant"], warning and HoldingWarning(*warning))
        self.__dict__.update(_standing=state["standing"], _label=state["label"])

    def __repr__(self) -> str:
        if self._variant is None:
            return f"Shrinkage(given, p={self._p})"
        if self._leading:
            return f"Shrinkage(variant={self.variant!r}, stack={self._leading}, p={self._p})"
        return (
            f"Shrinkage(variant={self.variant!r}, n_samples={self.n_samples}, p={self._p}, "
            f"intensity={self.intensity:.4g})"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        matrix = self._matrices("covariance")
        if copy is False and dtype is not None and dtype != matrix.dtype:
            raise ValueError(f"the covariance is {matrix.dtype}; another dtype needs a copy")
        return np.array(matrix, dtype) if copy else np.asarray(matrix, dtype)

    # Gathering the windows

    def _shaped(self, values: Any) -> Any:
        """From one entry a window to the stack's shape; one window's number becomes a scalar."""
        values = np.asarray(values)
        values = values.reshape(self._leading + values.shape[1:])
        return values if values.ndim else values.item()

    def _check_estimated(self, name: str) -> None:
        if self._variant is None:
            raise not_estimated(name)

    def _each(self, name: str, read: Callable[[DirectEstimate], Numbers]) -> Any:
        self._check_estimated(name)
        if not self._leading:
            return np.asarray(read(self._estimates[0])).item()
        return self._shaped(np.concatenate([as_array(read(e), e.sums.k) for e in self._estimates]))

    def _windows(self) -> list[tuple[DirectEstimate, int]]:
        """Each window's estimate, and its place in that."""
        return [(estimate, k) for estimate in self._estimates for k in range(estimate.sums.k)]

    def _matrices(self, name: str) -> Array:
        """What the estimates' `write_<name>` gives: read-only, and kept."""
        if name not in self._cache:
            out = allocate((math.prod(self._leading), self._p, self._p), self._dtype)
            for estimate in self._estimates:
                if estimate.sums.p:
                    getattr(estimate, f"write_{name}")(out[estimate.at])
                else:
                    out[estimate.at] = np.nan
            out.flags.writeable = False
            self._cache[name] = out
        return np.asarray(self._shaped(self._cache[name]))

    def _actives(self) -> Array:
        return np.concatenate([estimate.active() for estimate in self._estimates])

    def _moves(self) -> Array:
        return np.concatenate([estimate.usual_moves() for estimate in self._estimates])

    def _stack(self) -> Stack:
        """What arguments are aligned with."""
        stack = Stack(self._labels, self._leading, self._p, self._actives, self._moves)
        if self._standing is not None:
            stack.find_standing = self._standing.__getitem__
            stack.label = self._label
        return stack

    def _read(self, data: Data, name: str, by_columns: bool = False) -> tuple[Array, bool, Labels]:
        """`read_vectors`, with a check of the values."""
        found = read_vectors(data, name, self._labels, (*self._leading, self._p), by_columns)
        if not np.isfinite(found[0]).all():
            sizes, stack = np.abs(found[0]).max(axis=1), self._stack()
            is_held = name == "w"
            check_finite(sizes, name, stack, None, HELD_OR_NOT if is_held else "")
            if is_held and self._standing is not None:
                is_halted = self._standing & (QUIET | OUTSIDER) == QUIET
                check_holdings(sizes, name, stack, is_halted)
        return found

    def _check_returns(self) -> None:
        if self._portfolio_warning is not None and self._portfolio_warning.is_refusal:
            raise ValueError(self._portfolio_warning.message)

    def _about_holdings(self, weights: Array) -> str | None:
        if self._portfolio_warning is None:
            return None
        message, columns, _ = self._portfolio_warning
        if columns is None:
            return message
        held = [j for j in columns if weights[j]]
        return stale(held, self._labels, "") if held else None

    def _report_inactive(self, weights: Array) -> None:
        warnings = (e.about_inactive(weights[e.at]) for e in self._estimates)
        report(next(filter(None, warnings), None))

    def _about_calm_column(self, weights: Array | None = None) -> str | None:
        """With `weights` (k, m, p), only the columns that they hold count."""
        for estimate in self._estimates:
            held = None if weights is None else np.abs(weights[estimate.at]).max(axis=1) > 0
            if (column := calm_column(estimate, estimate.sums.n_samples, held)) is not None:
                return about_calm_column(self._labels.column(column))
        return None

    def _portfolios(self, weights: list[Array], dtype: np.dtype | None = None) -> Data:
        """Join and label each estimate's weights (k, p), and warn of what they hold."""
        joined = self._shaped(np.concatenate(weights)) if self._leading else weights[0][0]
        report(self._about_holdings(joined), self._about_calm_column())
        return self._labels.vector(joined.astype(dtype or self._dtype, copy=False))

    def _per_vector(self, results: list[Array], single: bool, own: Labels) -> Data:
        values = self._shaped(np.array(results, self._dtype)[:, 0 if single else slice(None)])
        labelled = not single and not self._leading and own.library == "pandas"
        return own.vector(values, own.index) if labelled else values

    # What was estimated

    @property
    def variant(self) -> str:
        """The name of the rule that chose the intensity."""
        if self._variant is None:
            raise not_estimated("variant")
        return self._variant

    @property
    def intensity(self) -> Data:
        """The target's share, in [0, 1]; in a forecast, its share of the residuals' covariance."""
        return self._each("intensity", lambda estimate: estimate.intensity)

    @property
    def n_samples(self) -> Data:
        """The number of rows used."""
        return self._each("n_samples", lambda estimate: estimate.sums.n_samples)

    @property
    def active(self) -> Data:
        """True for each column that was estimated."""
        return self._labels.vector(self._shaped(self._actives()))

    @property
    def location(self) -> Data:
        """The mean of each column; zero under `assume_centered`, and in a forecast."""
        self._check_estimated("location")
        means = [e.expand(e.sums.location, np.nan) for e in self._estimates]
        return self._labels.vector(self._shaped(np.concatenate(means, dtype=self._dtype)))

    m = _paper_scalar("m", "The mean variance.")
    d2 = _paper_scalar("d2", "The squared distance from S to the target, divided by p.")
    b2 = _paper_scalar("b2", "The estimated squared error of S, after thresholding, divided by p.")
    a2 = _paper_scalar("a2", "d2 - b2, times the variant's scale.")
    risk = _paper_scalar("risk", "The estimated squared error of the estimate, divided by p.")

    @property
    def covariance(self) -> Data:
        """The estimate, as a read-only p x p matrix."""
        return self._labels.matrix(np.asarray(self))

    @property
    def correlation(self) -> Data:
        """The estimate scaled to a unit diagonal. A column of no variance correlates with none."""
        return self._labels.matrix(self._matrices("correlation"))

    @property
    def precision(self) -> Data:
        """The inverse of the estimate. `solve` is faster and more accurate."""
        return self._labels.matrix(self._matrices("precision"))

    # Using it

    def solve(self, b: Data) -> Data:
        """Multiply by the inverse of the estimate, without building that inverse.

        Parameters
        ----------
        b : array-like of shape (p,) or (p, m)
            One vector, or one in each column. For a stack, a shape of (..., p) is one vector for
            each window, even where it could be read as (p, m).

        Returns
        -------
        ndarray, Series or DataFrame
            The solution, in the shape of `b`. It is NaN for inactive columns.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the estimate is singular. The message says why.

        Examples
        --------
        >>> import lwfast
        >>> estimate = lwfast.fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> estimate.solve([1, 1]).round(3)
        array([0.191, 0.025])
        """
        sides, single, own = self._read(b, "b", by_columns=True)
        windows = zip(self._windows(), sides, strict=True)
        solved = np.array([e.solve_carefully(k, side) for (e, k), side in windows], self._dtype)
        if single:
            return self._labels.vector(self._shaped(solved[:, 0]))
        values = self._shaped(solved.swapaxes(1, 2))
        if self._labels.library != "pandas":
            return values
        return Labels("pandas", None, own.columns).table(values, self._labels.columns)

    def logdet(self) -> Data:
        """Find the logarithm of the estimate's determinant, over the active columns.

        Returns
        -------
        float, or ndarray for a stack
            The natural logarithm.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the estimate is singular. The message says why.

        Examples
        --------
        >>> import lwfast
        >>> estimate = lwfast.fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> round(estimate.logdet(), 3)
        3.724
        """
        return self._shaped([estimate.logdet(k) for estimate, k in self._windows()])

    def mahalanobis(self, Y: Data) -> Data:
        """Find the squared Mahalanobis distance of rows from `location`, over the active columns.

        Parameters
        ----------
        Y : array-like of shape (p,) or (m, p)
            One row, or several.

        Returns
        -------
        float, ndarray or Series
            The squared distance of each row.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the estimate is singular. The message says why.

        Examples
        --------
        >>> import lwfast
        >>> estimate = lwfast.fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> estimate.mahalanobis([[3, 5], [6, 0]]).round(2)
        array([0.  , 8.09])
        """
        self._check_estimated("mahalanobis")
        points, single, own = self._read(Y, "Y")
        results = [e.mahalanobis(k, y) for (e, k), y in zip(self._windows(), points, strict=True)]
        return self._per_vector(results, single, own)

    def _optimal(self, arguments: Arguments | None) -> Data:
        self._check_returns()
        estimates = self._estimates
        if arguments is None and not has_any(self._standing, QUIET):
            return self._portfolios([estimate.min_variance() for estimate in estimates])
        stack = self._stack()
        problem = read_problem(arguments or Arguments(), stack)
        remarks = Remarks.for_windows(stack.count)
        if len(estimates) == 1 and self._standing is None:
            weights = [optimal(estimates[0], problem, remarks)]
        else:
            weights = [optimal(e, problem.at(e.at), remarks.at(e.at)) for e in estimates]
        joined = np.concatenate(weights)
        check_weighted(problem, joined, stack)
        report(*remarks.messages(joined, self._labels, stack.where))
        if problem.previous is None:
            return self._portfolios(weights)
        is_counted = stack.active | (joined != 0) | bool(problem.mandate.about_holdings)
        previous = np.where(is_counted, problem.previous, 0)
        report(about_previous(previous, joined))
        return self._portfolios(weights, dtype_of_weights(self._dtype, previous))

    def _parity(self, budgets: Data | None) -> Data:
        self._check_returns()
        given = read_budgets(budgets, self._stack())
        parts = [parity(e, given.at(e.at)[0], self._standing) for e in self._estimates]
        return self._portfolios(parts)

    def _betas(self, benchmark: Data | None) -> Data:
        self._check_returns()
        stack = self._stack()
        market = read_problem(market_of(benchmark), stack)
        remarks = Remarks.for_windows(stack.count)
        parts = [betas(e, market.at(e.at), remarks.at(e.at)) for e in self._estimates]
        found = np.concatenate(parts, dtype=self._dtype)
        report(*remarks.messages(found, self._labels, stack.where))
        return self._labels.vector(self._shaped(found))

    def portfolio_variance(self, w: Data) -> Data:
        """Find the variance that the estimate gives to a portfolio.

        That is right for weights that owe nothing to this estimate, such as a benchmark's. For
        weights that were optimised against it, the answer can be ten times too low, because the
        optimiser has fitted the noise: use `lwfast.held_out_variance` for those, or with a
        forecast `lwfast.Rolling.calibrated_variance`.

        Parameters
        ----------
        w : array-like of shape (p,) or (m, p)
            The weights of one portfolio, or of one in each row.

        Returns
        -------
        float, ndarray or Series
            The variance over one row of the data.

        Raises
        ------
        ValueError
            If `w` lacks a column, or has a missing value in an active one, or on one date of a
            backtest in a member that has gone quiet.

        Warns
        -----
        DataWarning
            If `w` holds an inactive column that has no stand-in. Its variance is then NaN.

        Examples
        --------
        >>> import lwfast
        >>> estimate = lwfast.fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> round(estimate.portfolio_variance([0.5, 0.5]), 2)
        5.96
        """
        self._check_returns()
        weights, single, own = self._read(w, "w")
        parts = [e.portfolio_variance(weights[e.at]) for e in self._estimates]
        self._report_inactive(weights)
        return self._per_vector(list(np.concatenate(parts)), single, own)

    def risk_contributions(self, w: Data) -> Data:
        """Find each column's share of a portfolio's variance, which is w (Σw) / wᵀΣw.

        The shares sum to 1, and a column that is not held has 0, so ``.groupby(sectors).sum()`` is
        a risk report. A hedge has a negative share.

        Parameters
        ----------
        w : array-like of shape (p,) or (m, p)
            The weights of one portfolio, or of one in each row.

        Returns
        -------
        ndarray, Series or DataFrame
            The shares, in the shape of `w`.

        Raises
        ------
        ValueError
            If the portfolio has no variance, or as for `portfolio_variance`.

        Warns
        -----
        DataWarning
            If `w` holds an inactive column that has no stand-in, since all its shares are then NaN;
            or a column such as cash, whose variance the target inflates.

        Examples
        --------
        >>> import lwfast
        >>> estimate = lwfast.fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> estimate.risk_contributions([0.5, 0.5]).round(2)
        array([0.36, 0.64])
        """
        self._check_returns()
        weights, single, own = self._read(w, "w")
        shares = np.empty(weights.shape, self._dtype)
        for estimate in self._estimates:
            for i in range(weights.shape[1]):
                shares[estimate.at, i] = contributions(estimate, weights[estimate.at, i])
        with OneWarning():
            self._report_inactive(weights)
            report(self._about_calm_column(weights))
        if single:
            return self._labels.vector(self._shaped(shares[:, 0]))
        return self._labels.table(self._shaped(shares), own.index)

    def factor_form(self) -> tuple[Data, Data]:
        """Write the estimate as ``F.T @ F + diag(d)``, the form that optimisers solve fastest.

        Returns
        -------
        F : ndarray or DataFrame of shape (k, p)
            The factors. In a stack, rows of zeros bring every F to the same k.
        d : ndarray or Series of shape (p,)
            The diagonal, which is not negative. An inactive column is NaN in both results.

        Notes
        -----
        With p > n, and a named target whose rank-one term is not negative, k is at most n + 1 and
        no p x p matrix is built. Imputing columns whose gaps overlap adds up to one row for each.
        Otherwise k is at most p.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> X = np.random.default_rng(0).normal(size=(20, 500))
        >>> estimate = lwfast.fit(X, target="single_factor", intensity=0.5)
        >>> F, d = estimate.factor_form()
        >>> F.shape, np.allclose(F.T @ F + np.diag(d), estimate.covariance)
        ((21, 500), True)
        """
        for estimate in self._estimates:
            estimate.check_range()
        forms = [(estimate, *estimate.factor_form(k)) for estimate, k in self._windows()]
        rows = max(len(F) for _, F, _ in forms)
        factors = [e.expand(np.pad(F, [(0, rows - len(F)), (0, 0)]), np.nan) for e, F, _ in forms]
        diagonals = [estimate.expand(d[None], np.nan)[0] for estimate, _, d in forms]
        F, d = (self._shaped(np.array(each, self._dtype)) for each in (factors, diagonals))
        return self._labels.table(F, None), self._labels.vector(d)


def make_shrinkage(
    estimates: list[DirectEstimate], variant: str | None, values: Array
) -> Shrinkage:
    """`values` (k, n, p) has at least the last rows of each window, which are not kept."""
    warning = None
    for estimate in estimates:
        own = values if len(estimates) == 1 else values[estimate.at]
        warning = warning or about_portfolios(own, estimate.names)
    result = object.__new__(Shrinkage)
    result._fill(estimates, variant, warning)
    return result
