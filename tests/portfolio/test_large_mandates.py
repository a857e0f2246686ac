"""Mandates in which hundreds of columns trade or hundreds of limits bind."""

import subprocess
import sys

import numpy as np
import pytest
from mandate_reference import Program
from reference import count_shares, stocks

import lwfast
from lwfast._portfolio import solving
from lwfast.constraints import Exposure, Gross, Groups, Turnover

pytestmark = pytest.mark.filterwarnings("ignore::lwfast.DataWarning")


@pytest.fixture
def optima(monkeypatch):
    """What the kernel returned, call by call."""
    found, minimise = [], solving.minimise

    def spy(*arguments, **keywords):
        found.append(minimise(*arguments, **keywords))
        return found[-1]

    monkeypatch.setattr(solving, "minimise", spy)
    return found


@pytest.mark.parametrize("kind", ["neutral", "borrow", "turnover", "tracker", "cash"])
@pytest.mark.parametrize("rows", [200, 400])
def test_a_book_that_trades_most_of_its_columns(optima, kind, rows):
    p, rng = 300, np.random.default_rng(rows)
    X, sectors = stocks(rows + 3, p), np.arange(p) % 7
    if kind == "cash":
        X[:, 0] = 0
    risk = lwfast.forecast(X, min_periods=rows)
    mu = rng.normal(0, 2e-4, (4, p))
    how = {"risk_aversion": 300, "budget": 0, "costs": 2e-5, "borrow": 5e-5 * (kind == "borrow")}
    limits, more = [Groups(sectors, -0.01, 0.01), Gross(0.6)], {"gross": 0.6}
    low = -0.02
    if kind == "turnover":
        limits, more = [*limits, Turnover(0.4)], more | {"turnover": 0.4}
    if kind == "tracker":
        limits, more, low = [], {}, 0
        how |= {"budget": 1, "benchmark": rng.dirichlet(np.full(p, 5))}
    weights = risk.mean_variance(mu, **how, bounds=(low, 0.02), constraints=limits)
    # The dual start leaves the primal method nothing to do.
    assert ((optima[-1].steps > 0) & (optima[-1].descents == 0))[-2:].all()
    before = count_shares(X, risk.ends, weights)[-1]
    program = Program(risk[3], mu[3], low=low, high=0.02, previous=before[3], **how, **more)
    if limits:
        program.add_groups(sectors, -0.01, 0.01)
    program.assert_optimal(weights[3])


def assert_stationary(w, gradient, held, cost, bound, sectors):
    """Each sector has one price, which leaves no weight a gain from buying or selling."""
    buying = np.where(w < bound, gradient + np.where(w >= held - 1e-15, cost, -cost), np.inf)
    selling = np.where(w > -bound, gradient + np.where(w > held + 1e-15, cost, -cost), -np.inf)
    for sector in np.unique(sectors):
        own = sectors == sector
        assert selling[own].max() - buying[own].min() < 1e-9 * cost
        assert abs(w[own].sum()) < 1e-12


@pytest.mark.parametrize("model", ["few factors", "many rows"])
def test_each_day_of_a_wide_book(instruction_set, optima, model):
    """Few factors are solved for directly, and many rows are read in single precision. The odd
    width leaves the vector loops a remainder, and a late listing an inactive column."""
    p, days, rng = 1103, 10, np.random.default_rng(0)
    X, sectors = stocks(299 + days, p), np.arange(p) % 7
    X[:-3, 5] = np.nan
    risk = lwfast.forecast(X, min_periods=300)
    if model == "few factors":
        parts = rng.normal(size=(p, 13)), 1e-5 * np.eye(13), rng.uniform(1e-4, 9e-4, p)
        X[:, 5] = X[:, 6]
        risk = lwfast.Rolling.from_factors(X, *parts)[-days:]
    mu = rng.normal(0, 3e-4, p) + rng.normal(0, 3e-5, (days, p))
    how = {"bounds": (-0.005, 0.005), "budget": 0, "costs": 2e-5}
    weights = risk.mean_variance(mu, 300, **how, constraints=Groups(sectors, 0, 0))
    assert (optima[-1].descents[1:] == 0).all()
    before = count_shares(X, risk.ends, weights)[-1]
    for k in range(days):
        active = risk[k].active
        w, S = weights[k, active], risk[k].covariance[np.ix_(active, active)]
        gradient = 300 * S @ w - mu[k, active]
        assert_stationary(w, gradient, before[k][active], 2e-5, 0.005, sectors[active])


@pytest.mark.parametrize("rows", [100, 600])
def test_five_sets_of_bands_that_bind(optima, rows):
    p, rng = 300, np.random.default_rng(0)
    estimate, mu = lwfast.fit(stocks(rows, p)), rng.normal(0, 1e-3, p)
    program = Program(estimate, mu, 10, 0, 0.03, benchmark=1 / p)
    limits = []
    for labels in rng.integers(0, 72, (5, p)):
        limits.append(Groups(labels, -0.002, 0.002, relative=True))
        program.add_groups(labels, -0.002, 0.002, relative=True)
    how = {"bounds": (0, 0.03), "benchmark": 1 / p, "constraints": limits}
    program.assert_optimal(estimate.mean_variance(mu, 10, **how))
    assert optima[0].steps[0] < 1500  # the primal method alone takes about 6,000


@pytest.mark.parametrize("seed", range(8))
def test_many_groups_of_which_few_bind(seed):
    p, rng = 140, np.random.default_rng(seed)
    X, labels = stocks(63, p, seed), rng.integers(0, 90, p)
    roll, mu = lwfast.rolling(X, 60), rng.normal(0, 1e-3, (4, p))
    low, costs = [0, -np.inf][seed % 2], [0, 1e-4][seed // 2 % 2]
    limits = [Groups(labels, -0.1, 0.06), Turnover(0.5 if seed > 3 else None)]
    weights = roll.mean_variance(mu, 20, bounds=(low, None), costs=costs, constraints=limits)
    before = count_shares(X, roll.ends, weights)[-1]
    for k in (0, 3):
        turnover = 0.5 if seed > 3 and k else np.inf
        program = Program(
            roll[k], mu[k], 20, low, costs=costs, previous=before[k], turnover=turnover
        )
        program.add_groups(labels, -0.1, 0.06).assert_optimal(weights[k])


def test_groups_that_alone_bound_the_objective():
    estimate, mu = lwfast.fit(stocks(5, 60), intensity=0), np.linspace(-1e-3, 1e-3, 60)
    weights = estimate.mean_variance(mu, constraints=Groups(np.arange(60), -0.1, 0.1))
    Program(estimate, mu).add_groups(np.arange(60), -0.1, 0.1).assert_optimal(weights)


def test_groups_with_no_bounds_need_no_square_matrix(peak_bytes):
    p = 4000
    estimate, sectors = lwfast.fit(stocks(40, p)), np.arange(p) % 10
    weights, peak = peak_bytes(lambda: estimate.min_variance(constraints=Groups(sectors, 0.1, 0.1)))
    assert peak < p * p * 8 / 20
    rows = np.equal.outer(sectors, np.arange(10)) * 1.0
    solved = estimate.solve(rows)
    assert np.allclose(
        weights, solved @ np.linalg.solve(rows.T @ solved, np.full(10, 0.1)), 0, 1e-13
    )


@pytest.mark.parametrize("digits", [6, 8, 10, "float32"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("low", "high"), [(0, 0), (0, None), (None, 0)])
def test_shares_that_nearly_sum_to_the_budget(low, high, seed, digits):
    rng = np.random.default_rng(seed)
    shares, index = rng.dirichlet(np.full(5, 0.5), 20).T, rng.dirichlet(np.full(20, 2))
    shares = shares.astype("f4") if digits == "float32" else shares.round(digits)
    limits = [Exposure(row, low, high, relative=True) for row in shares]
    how = {"bounds": (0, index + 0.03), "benchmark": index, "costs": 1e-4, "constraints": limits}
    risk = lwfast.forecast(stocks(100, 20, seed), min_periods=60)
    misses = (risk.mean_variance(rng.normal(0, 5e-4, 20), 20, **how) - index) @ shares.T
    assert low is None or misses.min() > -1e-10
    assert high is None or misses.max() < 1e-10


@pytest.mark.parametrize("seed", range(8))
def test_forced_trades_in_a_nearly_linear_program(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 0.01, (360, 1)) * rng.normal(1, 0.3, 40) + rng.normal(0, 0.015, (360, 40))
    scores, values = rng.normal(size=(2, 40))
    limits = [Groups(np.arange(40) % 5, 0.19, 0.21), Exposure(values, 0, 0), Turnover(0)]
    weights = lwfast.forecast(X).mean_variance(scores, 1e-6, bounds=(0, 0.1), constraints=limits)
    assert np.abs(weights @ values).max() < 1e-10


@pytest.mark.parametrize("digits", [10, 20])
def test_risk_budgets_that_span_many_digits(digits):
    rng = np.random.default_rng(6)
    X = rng.normal(0, 0.01, (260, 1)) * rng.normal(1, 2, 500) + rng.normal(0, 0.01, (260, 500))
    estimate, budgets = lwfast.fit(X), 10 ** rng.uniform(-digits, 0, 500)
    w, S = estimate.risk_parity(budgets), estimate.covariance
    assert np.allclose(w * (S @ w) / (w @ S @ w), budgets / budgets.sum(), 1e-9, 1e-12)


# The cap is set from outside, because qemu-user ignores one that a program sets on itself.
CAPPED = """
import os, resource, subprocess, numpy as np, lwfast
from lwfast.constraints import *
def fit(p): return lwfast.fit(np.random.default_rng(0).normal(0, 0.01, (10, p)))
fit(3).min_variance((0, 1))
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
subprocess.run(["prlimit", f"--pid={os.getpid()}", f"--as={size + (1 << 30)}"], check=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not report what is in use")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("fit(30_000).covariance", "MemoryError: an array of shape (1, 30000, 30000) needs 7.2 GB"),
        ("fit(100_001).min_variance((0, 1))", "at most 100,000 columns, and got 100,001"),
        ("fit(5).min_variance(constraints=[Gross(2)] * 2001)", "at most 2,000 constraints"),
        ("fit(60_000).min_variance(constraints=[Groups(range(60_000))] * 2)", "100,000 limits"),
    ],
)
def test_a_size_past_the_limit_is_refused_under_a_cap_on_memory(call, message):
    done = subprocess.run(
        [sys.executable, "-P", "-c", CAPPED + call], capture_output=True, text=True
    )
    assert message in done.stderr.splitlines()[-1]
