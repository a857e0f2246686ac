"""From the arguments of `min_variance` and `mean_variance` to a Problem.

`read_problem` aligns them and then checks them. Dask alone does the two apart, since some of its
arguments have no values until its tasks run.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from lwfast._input.arrays import is_number
from lwfast._kernels.portfolio.decisions import spread_benchmarks
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report
from lwfast._problem.benchmark import as_portfolio
from lwfast._problem.bounds import check_bounds, read_bounds
from lwfast._problem.constraint import Constraint
from lwfast._problem.doubts import about_problem
from lwfast._problem.problem import NO_GROUP, NO_MANDATE, Mandate, Problem
from lwfast._problem.standing import PAUSED
from lwfast._problem.vectors import (
    check_finite,
    check_holdings,
    check_not_negative,
    finite_if_one_number,
    unwrapped,
    zero_if_none,
)
from lwfast._problem.windows import Windows

#: The largest problem that the solver takes. Each constraint has an entry for every column, and a
#: limit is on one sum, so `Groups` has one for each group.
MOST_COLUMNS = 100_000
MOST_CONSTRAINTS = 2_000
MOST_LIMITS = 100_000


class Arguments(NamedTuple):
    """As the caller gave them. `min_variance` has only the first three."""

    bounds: Any = None
    constraints: Any = ()
    benchmark: Data | None = None
    is_mean_variance: bool = False
    expected: Data | None = None
    risk_aversion: Data = 1.0
    budget: Any = 1.0
    costs: Data | None = None
    previous: Data | None = None
    borrow: Data | None = None


def read_problem(arguments: Arguments, windows: Windows) -> Problem:
    return check_problem(align_problem(arguments, windows), windows)


def market_of(benchmark: Data | None) -> Arguments:
    """The argument of `beta` is read as the benchmark of a problem that has nothing else."""
    return Arguments(benchmark=benchmark, budget=None)


def _refuse_size(count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise ValueError(f"the solver takes at most {most:,} {what}, and got {count:,}: {remedy}")


def _align_mandate(constraints: Any, has_benchmark: bool, windows: Windows) -> Mandate:
    if constraints is None:
        return NO_MANDATE
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    _refuse_size(len(listed), MOST_CONSTRAINTS, "constraints", "one Groups can hold many limits")
    if listed:
        _refuse_size(windows.p, MOST_COLUMNS, "columns", "pass fewer")
    limits = 0
    counts = Counter(map(type, listed))
    mandate = NO_MANDATE
    for place, each in enumerate(listed):
        if not isinstance(each, Constraint):
            names = ", ".join(kind.__name__ for kind in Constraint.__subclasses__())
            raise TypeError(f"constraints must each be one of {names}; got {each!r}")
        name = type(each).__name__ + f" (constraints[{place}])" * (counts[type(each)] > 1)
        if each.relative and not has_benchmark:
            raise ValueError(f"{name} has relative=True, which needs benchmark=")
        rows = each._rows(windows, name)
        limits += sum(band.low.shape[1] for band in rows.bands)
        _refuse_size(limits, MOST_LIMITS, "limits", "use bounds for a group of one column")
        mandate += rows
    return mandate


def _align_risk_aversion(given: Data, windows: Windows) -> Data:
    given = unwrapped(given)
    if is_number(given) and 0 < given < math.inf:
        return float(given)
    if np.isscalar(given) or not hasattr(given, "__len__"):
        raise ValueError(f"risk_aversion must be a positive number, got {given!r}")
    values = windows.numbers(given, "risk_aversion")
    if (is_bad := (values <= 0) | (values == math.inf)).any():
        where = windows.where(int(is_bad.argmax()))
        raise ValueError(f"risk_aversion must be a positive number, but is not{where}")
    return values


def _align_trading(arguments: Arguments, mandate: Mandate, windows: Windows) -> tuple[Any, Any]:
    """The costs and what is held, each of which may be None."""
    costs, previous = arguments.costs, arguments.previous
    needed_by = next((each.name for each in mandate.about_holdings), None)
    if needed_by and not arguments.is_mean_variance:
        raise ValueError(
            f"{needed_by} depends on what is held, so it is for mean_variance. Pass that "
            "expected=0 for the least variance"
        )
    if costs is None and needed_by is None:
        if previous is not None:
            raise ValueError(
                "previous matters only where trading has a cost or a limit: pass costs= too, or a "
                "Turnover or Frozen among the constraints"
            )
        return None, None
    held = 0.0 if previous is None else finite_if_one_number(previous, "previous")
    held = windows.holdings(held, needed_by or "costs")
    costs = windows.per_column(zero_if_none(costs, "costs"), "costs")
    return costs, None if previous is None else held


def align_problem(arguments: Arguments, windows: Windows) -> Problem:
    """A Problem that is not yet fit for use: `check_problem` must follow."""
    budget, expected, benchmark = arguments.budget, None, arguments.benchmark
    risk_aversion = _align_risk_aversion(arguments.risk_aversion, windows)
    if budget is not None and not (is_number(budget) and math.isfinite(budget)):
        raise ValueError(f"budget must be a finite number or None, got {budget!r}")
    low, high = read_bounds(arguments.bounds, windows)
    if arguments.is_mean_variance:
        expected = finite_if_one_number(arguments.expected, "expected")
        expected = windows.per_column(expected, "expected")
    mandate = _align_mandate(arguments.constraints, benchmark is not None, windows)
    is_dated, ages = False, None
    if benchmark is not None:
        benchmark, is_dated, ages = windows.benchmark(zero_if_none(benchmark, "benchmark"))
    costs, previous = _align_trading(arguments, mandate, windows)
    borrow = arguments.borrow
    if borrow is not None:
        borrow = windows.per_column(zero_if_none(borrow, "borrow"), "borrow")
    return Problem(
        low=low,
        high=high,
        budget=None if budget is None else float(budget),
        expected=expected,
        risk_aversion=risk_aversion,
        benchmark=benchmark,
        costs=costs,
        previous=previous,
        mandate=mandate,
        borrow=borrow,
        is_dated=is_dated,
        benchmark_ages=ages,
    )


def _check_mandate(mandate: Mandate, windows: Windows, is_absent: Any) -> None:
    for band in mandate.exposures:
        check_finite(band.values, band.name, windows, is_absent)
    for freeze in mandate.freezes:
        check_finite(freeze.where, freeze.name, windows, is_absent)
    for band in mandate.groups:
        if at := windows.first_active(unrepeated(band.values) == NO_GROUP, is_absent):
            raise ValueError(
                f"{band.name} has no label for {windows.place(*at)}: give it a group, as by "
                "reindex(X.columns).fillna('Other'), or leave it out with universe="
            )


def _checked_charge(values: Any, name: str, windows: Windows, is_absent: Any) -> Any:
    """Costs or fees, or None if they are all 0."""
    if values is None:
        return None
    check_finite(values, name, windows, is_absent)
    check_not_negative(values, name, windows, is_absent)
    return values if np.any(unrepeated(np.asarray(values))) else None


def _checked_benchmark(problem: Problem, windows: Windows, is_absent: Any) -> Array | None:
    if problem.benchmark is None:
        return None
    ages = problem.benchmark_ages
    is_spared = is_absent
    if ages is not None:  # an older row may lack a column that has listed since
        is_spared = ages > 0 if is_absent is None else is_absent | (ages > 0)
    check_finite(problem.benchmark, "benchmark", windows, is_spared)
    return as_portfolio(problem.benchmark, ages, problem.budget, windows)


def check_problem(problem: Problem, windows: Windows) -> Problem:
    """Refuse bad values, warn of doubtful ones, and settle what follows from the values."""
    is_absent = windows.absent(problem.vectors)
    check_bounds(problem.low, problem.high, windows, is_absent)
    if problem.expected is not None:
        remedy = ": fill it, as by fillna(0), or leave the column out with universe="
        check_finite(problem.expected, "expected", windows, is_absent, remedy)
    _check_mandate(problem.mandate, windows, is_absent)
    benchmark = _checked_benchmark(problem, windows, is_absent)
    previous = problem.previous
    if previous is not None:
        if problem.mandate.about_holdings or windows.ends is not None:
            check_holdings(previous, "previous", windows)
        check_finite(previous, "previous", windows, None)
    costs = _checked_charge(problem.costs, "costs", windows, is_absent)
    if previous is not None and costs is None and not problem.mandate.about_holdings:
        previous = previous if windows.has_standing(PAUSED) else None
    borrow = _checked_charge(problem.borrow, "borrow", windows, is_absent)
    if borrow is not None and not np.any(unrepeated(np.asarray(problem.low)) < 0):
        borrow = None
    settled = {"benchmark": benchmark, "costs": costs, "previous": previous, "borrow": borrow}
    settled |= {"benchmark_ages": None, "is_absent": is_absent}
    settled["find_standing"] = windows.find_standing
    problem = Problem(**vars(problem) | settled)
    if windows.p > MOST_COLUMNS and not problem.has_closed_form:
        _refuse_size(windows.p, MOST_COLUMNS, "columns", "pass fewer")
    report(*about_problem(problem, windows))
    return problem


def check_weighted(problem: Problem, weights: Array, windows: Windows) -> None:
    """On a schedule an inactive column may get a weight, which every limit must then count."""
    if problem.find_standing is not None and problem.mandate.bands:
        for part in windows.parts():
            _check_counted(problem.at(part), weights[part], windows, part.start)


def _check_counted(problem: Problem, weights: Array, windows: Windows, first: int) -> None:
    """For the windows from `first` on."""
    assert problem.standing is not None
    mandate = problem.mandate
    for band in mandate.groups + mandate.exposures:
        values = unrepeated(np.atleast_1d(band.values))
        is_lacking = values == NO_GROUP if band.groups else ~np.isfinite(values)
        if not is_lacking.any():
            continue
        is_counted = np.abs(weights) > 0
        if band.is_relative and not band.groups and problem.benchmark is not None:
            benchmark, _ = spread_benchmarks(problem.benchmark, problem.standing, problem.is_dated)
            is_counted |= (benchmark != 0) & ~np.isnan(weights)
        if (is_lacking := is_lacking & is_counted).any():
            k, column = divmod(int(is_lacking.argmax()), windows.p)
            place = windows.place(first + k, column)
            raise ValueError(
                f"{band.name} has no {'label' if band.groups else 'value'} for {place}, and no "
                "earlier one. That column is inactive, but it is held or is in the benchmark, so "
                "the limit must count it: give it one, as by fillna"
            )
