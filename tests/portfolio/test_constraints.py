"""Constraints, a benchmark and betas, for one estimate."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from mandate_reference import Program
from reference import DATA, TARGETS, assert_close, optimum, stocks

import lwfast
import lwfast.dask
from lwfast._problem.constraint import Constraint
from lwfast._problem.problem import Mandate
from lwfast.constraints import Exposure, Frozen, Gross, Groups, Turnover

inf = np.inf
X = pd.DataFrame(stocks(80, 6), columns=list("abcdef"))
SECTORS = pd.Series(["Oil", "Oil", "Tech", "Tech", "Tech", "Gold"], X.columns)


@pytest.mark.needs_skfolio  # which brings Clarabel
@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("shape", [(90, 30), (25, 70)], ids=str)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("costs", [0, 1e-4])
def test_two_books_against_clarabel(shape, target, costs):
    p, rng = shape[1], np.random.default_rng(0)
    estimate, sectors = lwfast.fit(stocks(*shape), target=target), np.arange(p) % 5
    alpha, index, beta = rng.normal(0, 5e-4, p), rng.dirichlet(np.full(p, 5)), estimate.beta()

    limits = [Groups(sectors, 0, 0), Exposure(beta, 0, 0), Gross(1)]
    found = estimate.mean_variance(
        alpha, 10, bounds=(-0.1, 0.1), budget=0, costs=costs, constraints=limits
    )
    program = Program(estimate, alpha, 10, -0.1, 0.1, 0, costs, gross=1, rows=[(beta, 0, 0, False)])
    program.add_groups(sectors, 0, 0).assert_optimal(found)
    assert np.abs(found - program.optimum()).max() < 1e-7

    limits = [Groups(sectors, -0.01, 0.01, relative=True), Turnover(0.2)]
    found = estimate.mean_variance(
        alpha,
        100,
        bounds=(0, 0.1),
        costs=costs,
        previous=index,
        benchmark=index,
        constraints=limits,
    )
    program = Program(estimate, alpha, 100, 0, 0.1, 1, costs, index, index, turnover=0.2)
    program.add_groups(sectors, -0.01, 0.01, relative=True).assert_optimal(found)
    assert np.abs(found - program.optimum()).max() < 1e-7


def test_many_free_columns_and_no_bounds():
    estimate, sectors = lwfast.fit(stocks(60, 150)), np.arange(150) % 4
    rows = np.eye(4)[sectors]
    solved = np.linalg.solve(estimate, rows)
    expected = solved @ np.linalg.solve(rows.T @ solved, np.full(4, 0.25))
    assert_close(estimate.min_variance(constraints=Groups(sectors, 0.25, 0.25)), expected, 1e-10)


@pytest.mark.parametrize("bounds", [(-inf, inf), (0, 0.25)], ids=str)
@pytest.mark.parametrize("budget", [1, 0.8, None])
def test_a_benchmark_only_moves_the_origin_of_risk(bounds, budget):
    estimate, b, mu = lwfast.fit(X), np.array([0.3, 0.3, 0.1, 0.1, 0.2, 0]), np.linspace(0, 1e-3, 6)
    expected = optimum(estimate, mu + 20 * np.asarray(estimate) @ b, 20, *bounds, budget)
    assert_close(
        estimate.mean_variance(mu, 20, bounds=bounds, budget=budget, benchmark=b), expected, 1e-9
    )
    assert_close(
        estimate.min_variance(bounds, benchmark=b),
        optimum(estimate, np.asarray(estimate) @ b, 1, *bounds),
        1e-9,
    )


@pytest.mark.parametrize(
    "constraints", [(), Groups(SECTORS, 0, 0, relative=True), Gross(1)], ids=str
)
def test_an_index_fund_holds_its_benchmark_and_does_not_trade(constraints):
    b = np.array([0.3, 0.3, 0.1, 0.1, 0.2, 0])
    arguments = {"bounds": (0, 1), "benchmark": b, "constraints": constraints}
    assert_close(lwfast.fit(X).min_variance(**arguments), b, 1e-11)
    assert (lwfast.fit(X).mean_variance(0, 50, costs=1e-4, previous=b, **arguments) == b).all()


def test_a_benchmarks_weight_in_inactive_columns_is_spread():
    estimate = lwfast.fit(X, universe=list("abcde"))
    found = estimate.min_variance(benchmark=[0.48, 0.24, 0.24, 0, 0, 0.04])
    assert_close(found, [0.5, 0.25, 0.25, 0, 0, 0])
    assert_close(estimate.min_variance(benchmark=[0.5, 0.25, 0.25, 0, None, np.nan]), found)
    for call in (estimate.beta, lambda b: estimate.min_variance((0, 1), benchmark=b)):
        with pytest.warns(lwfast.DataWarning, match="20.0% of the benchmark is in inactive"):
            call([0.4, 0.2, 0.2, 0, 0, 0.2])
        with pytest.raises(ValueError, match="all of the benchmark is in inactive columns"):
            call(np.eye(6)[5])


@pytest.mark.parametrize("shape", [(60, 8), (20, 40)], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"target": "single_factor"}], ids=str
)
def test_betas(shape, options):
    members = np.arange(shape[1]) != 2
    estimate = lwfast.fit(1e-80 * stocks(*shape), universe=members, **options)
    S = np.nan_to_num(estimate.covariance) * 1e160
    own = np.random.default_rng(0).normal(size=shape[1]) * members
    for given, b in [(None, members / members.sum()), (own, own)]:
        assert_close(estimate.beta(given), np.where(members, S @ b / (b @ S @ b), np.nan), 1e-11)
    with pytest.raises(ValueError, match="the benchmark has no variance"):
        estimate.beta(0)


def test_every_spelling_of_groups():
    estimate = lwfast.fit(X, universe=list("abcde"))
    expected = estimate.min_variance(constraints=Exposure([1, 1, 0, 0, 0, np.nan], high=0.1))
    assert expected[:2].sum() == pytest.approx(0.1)
    codes = SECTORS.map({"Oil": 10, "Tech": 45, "Gold": 15})
    for groups in [
        *(
            Groups(labels, high={"Oil": 0.1})
            for labels in (
                SECTORS[::-1],
                SECTORS[:5],
                SECTORS.to_dict() | {"z": "Other"},
                list(SECTORS),
                SECTORS.to_numpy(),
                SECTORS.astype("category"),
                SECTORS.to_frame(),
                pl.Series(list(SECTORS)),
                SECTORS.where(SECTORS != "Gold"),
            )
        ),
        Groups(codes, high=pd.Series({10: 0.1, 45: 1})),
        Groups(codes * 1.0, {10: None}, {10: 0.1}),
    ]:
        assert_close(estimate.min_variance(constraints=groups), expected, 1e-11)


def test_groups_beside_an_array():
    estimate, labels = lwfast.fit(X.to_numpy()), list(SECTORS)
    expected = lwfast.fit(X).min_variance(constraints=Groups(SECTORS, high={"Oil": 0.1}))
    by_position = {np.int64(j): labels[j] for j in reversed(range(6))}
    for given in (by_position, pd.Series(labels, range(5, -1, -1))):
        assert_close(estimate.min_variance(constraints=Groups(given, high={"Oil": 0.1})), expected)
    with pytest.raises(ValueError, match="key 6, which is no position"):
        estimate.min_variance(constraints=Groups(dict(enumerate(labels, 1)), 0))


def test_a_subclass_is_its_kind():
    class Leverage(Gross):
        pass

    found = lwfast.fit(X).mean_variance(np.linspace(0, 0.01, 6), constraints=Leverage(1.6))
    assert found.abs().sum() == pytest.approx(1.6)


def test_a_stack_and_single_precision():
    windows, limit = stocks(120, 6).reshape(3, 40, 6), Groups(list(SECTORS), 0.2, 0.4)
    found = lwfast.fit(windows.astype("f4")).min_variance((0, 1), constraints=limit)
    assert found.dtype == "f4"
    for window, weights in zip(windows, found, strict=True):
        assert_close(weights, lwfast.fit(window).min_variance((0, 1), constraints=limit), 1e-5)


def test_forced_turnover_and_frozen_columns():
    estimate, held = lwfast.fit(X, universe=list("abcde")), np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
    with pytest.warns(lwfast.DataWarning, match="force 0.55 more trading than Turnover allows"):
        found = estimate.mean_variance(
            0, 50, bounds=(0, 0.3), previous=held, constraints=Turnover(0.05)
        )
    assert np.abs(found - held).sum() == pytest.approx(0.6, abs=1e-11)
    limits = [Frozen([True, *[False] * 5]), Frozen(X.columns == "f"), Turnover(0)]
    assert (
        estimate.mean_variance(0, 50, bounds=(0, 0.3), previous=held, constraints=limits) == held
    ).all()


@pytest.mark.parametrize(
    ("arguments", "named", "unnamed"),
    [
        (
            {"bounds": (0, 0.2), "constraints": [Groups(SECTORS, {"Gold": 0.3}), Gross(3)]},
            r"Groups \('Gold' at least 0.3\) and the bounds",
            "Gross|budget",
        ),
        ({"constraints": Gross(0.9)}, r"Gross \(at most 0.9\) and the budget of 1", "bounds"),
        (
            {"constraints": Groups(SECTORS, -0.02, 0.02)},
            "'Oil' at most 0.02.*relative=True",
            "bounds",
        ),
        (
            {
                "constraints": [
                    Exposure(np.arange(6), 3),
                    Turnover(0.01),
                    Exposure(1e9 * np.arange(6), high=2e9),
                ]
            },
            r"constraints\[0\]\) \(at least 3\) and Exposure \(constraints\[2\]",
            "Turnover|budget|relative",
        ),
        (
            {
                "previous": np.eye(6)[5],
                "constraints": [Frozen(X.columns == "f"), Groups(SECTORS, high=0.5)],
            },
            "'Gold' at most 0.5.* and Frozen",
            "bounds|Oil",
        ),
        (
            {"constraints": Groups(SECTORS.to_dict() | {"z": "Coal"}, {"Coal": 0.1})},
            r"active columns meets Groups \('Coal' at least 0.1\)",
            "budget",
        ),
    ],
)
def test_a_conflict_is_named(arguments, named, unnamed):
    with pytest.raises(ValueError, match=f"^(?!.*({unnamed})).*{named}"):
        lwfast.fit(X).mean_variance(0, 50, **arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Groups(SECTORS[1:], 0), "Groups has no label for column 'a'"),
        (lambda: Groups([1, 2], 0), "Groups has 2 labels, but X has 6"),
        (
            lambda: Groups(pd.concat([SECTORS, pd.Series({"a": "Gold"})]), 0),
            "column 'a' two labels",
        ),
        (lambda: Groups({"Oil": ["a", "b"]}, 0), "not each group's columns"),
        (lambda: Groups(SECTORS, {"oil": 0}), "the key 'oil', which is no group"),
        (lambda: Groups(SECTORS, {"Oil": np.nan}), "a number or None for 'Oil'"),
        (lambda: Groups(SECTORS, [0, 0, 0]), "a dict or Series by group"),
        (lambda: Groups(SECTORS, {"Oil": 0.5}, 0.4), "for 'Oil', 0.5, is above its high"),
        (lambda: Groups(SECTORS, 0, relative=True), "needs benchmark="),
        (lambda: Groups(SECTORS, relative="yes"), "relative must be True or False"),
        (lambda: Groups(pd.DataFrame([SECTORS] * 2), 0), "only a backtest takes"),
        (lambda: Exposure(np.ones(6), 1, 0), "low limit of Exposure, 1, is above its high"),
        (lambda: Exposure(np.ones(6), np.nan), "low limit of Exposure must be a finite number"),
        (lambda: Exposure([1, np.nan, 1, 1, 1, 1], 0), "Exposure has a missing .* column 'b'"),
        (lambda: Exposure({"a": 1}, 0), "Exposure lacks the label 'b'"),
        (lambda: Exposure(np.nan, 0), "values of Exposure must be finite"),
        (lambda: Gross(-1), "Gross must not be negative"),
        (lambda: Gross("2"), "high limit of Gross must be a finite number"),
        (lambda: Gross([1, 2]), "Only a backtest takes one for each window"),
        (lambda: Frozen(np.full(6, 0.5)), "Frozen takes True or False"),
        (lambda: "a + b <= 1", "constraints must each be one of Groups"),
    ],
)
def test_bad_constraints(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lwfast.fit(X).mean_variance(0, 50, constraints=make())


def test_what_is_held_is_for_mean_variance():
    for limit in (Turnover(1), Frozen(False)):
        with pytest.raises(ValueError, match=f"{type(limit).__name__} depends on what is held"):
            lwfast.fit(X).min_variance(constraints=limit)


def test_a_size_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("lwfast._lib.memory.available_bytes", lambda: 10**9)
    estimate = lwfast.fit(stocks(10, 40_000), intensity=1e-7)  # too little for the dual's start
    limit = Groups(np.arange(40_000) % 2, 0.5, 0.5)
    with pytest.raises(MemoryError, match="Under constraints the solver needs"):
        estimate.min_variance(constraints=limit)


def test_an_unbounded_problem_is_refused():
    estimate = lwfast.fit(np.c_[stocks(60, 3), np.zeros((60, 2))], target="diagonal")
    with pytest.raises(ValueError, match="an expected return but no risk"):
        estimate.mean_variance([0, 0, 0, 1e-4, 2e-4], 5, constraints=Exposure([1, 1, 0, 0, 0], 0.1))


def test_they_are_immutable_and_print_and_pickle():
    values = np.arange(3.0)
    exposure = Exposure(values, high=1, relative=True)
    values[0] = 9
    assert repr(exposure) == "Exposure(array([0., 1., 2.]), high=1, relative=True)"
    assert repr(Groups(SECTORS, 0, 0)) == "Groups(<Series of 6>, low=0, high=0)"
    with pytest.raises(AttributeError, match="immutable"):
        exposure.high = 2
    saved, shown = pickle.loads((DATA / "format1_constraints.pickle").read_bytes())
    again = pickle.dumps(pickle.loads(saved))
    assert list(map(repr, pickle.loads(again))) == shown and b"lwfast._" not in again


def test_neutral_groups_with_the_default_budget_name_the_budget_to_pass():
    estimate = lwfast.fit(stocks(60, 6))
    with pytest.raises(ValueError, match="pass budget=0"):
        estimate.mean_variance(0, constraints=Groups([0, 0, 1, 1, 2, 2], 0, 0))


def test_one_estimate_asks_for_one_row_of_a_backtests_argument():
    X = stocks(60, 6)
    with pytest.raises(ValueError, match=r"got \(60, 6\). One estimate takes one row"):
        lwfast.fit(X).mean_variance(0.01 * X)


class Lead(Constraint):
    """A new linear constraint, which is this class alone: one column outweighs another."""

    _fields = ("first", "second", "low")

    def __init__(self, first, second, low):
        self._keep(first=first, second=second, low=low)

    def _rows(self, windows, name):
        values = np.eye(windows.p)[self.first] - np.eye(windows.p)[self.second]
        return Mandate(exposures=(self._band(windows, name, windows.vectors(values, name)),))


def test_a_new_constraint_is_one_class():
    data = stocks(70, 6)
    lead = Lead(2, 0, low=0.5)
    estimate, roll = lwfast.fit(data[-60:]), lwfast.rolling(data, 60)
    program = Program(estimate.covariance, low=0, rows=[([-1, 0, 1, 0, 0, 0], 0.5, np.inf, False)])
    lazy = lwfast.dask.rolling(da.from_array(data, 20), 60)
    for weights in [
        estimate.min_variance((0, None), constraints=lead),
        roll.min_variance((0, None), constraints=Lead(2, 0, np.linspace(0, 0.5, 11)))[-1],
        lazy.min_variance((0, None), constraints=lead).compute()[-1],
    ]:
        assert_close(weights[2] - weights[0], 0.5, 1e-9)
        program.assert_optimal(weights)
    with pytest.raises(ValueError, match=r"Lead \(at least 0.5\) and the bounds"):
        estimate.min_variance((0, 0.3), constraints=lead)
