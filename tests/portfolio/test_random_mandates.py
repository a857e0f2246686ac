"""Seeded problems that mix every constraint with bounds, budgets, costs and a benchmark.

LWFAST_MANDATES=50000 runs so many, and a fifth as many that are nearly linear. About one in
3,000 of those fails, nearly always because two rows agree to six digits or more. We keep the limit
that their difference implies, while HiGHS takes that difference for rounding.
"""

import os
import re

import numpy as np
import pytest
from mandate_reference import Program
from reference import CASH, cash, stocks

import lwfast
from lwfast.constraints import Exposure, Frozen, Gross, Groups, Turnover

inf = np.inf
BATCH = 50
COUNT = int(os.environ.get("LWFAST_MANDATES", "600"))

pytestmark = pytest.mark.filterwarnings("ignore::lwfast.DataWarning")


def random_estimate(rng):
    p = int(rng.integers(2, 25))
    X = stocks(int(rng.choice([15, 60])), p, int(rng.integers(1000)))
    if rng.random() < 0.15:
        X[:, 0] = X[:, 1] + rng.choice([1e-3, 1e-5]) * rng.normal(size=len(X))
    if rng.random() < 0.15:
        X *= 10 ** rng.uniform(-2, 0, p)
    has_cash = p > 3 and rng.random() < 0.2
    if has_cash:
        X[:, -1] = cash(rng.choice(CASH), len(X))
    members = rng.random(p) > rng.choice([0, 0.2])
    members[:2] = True
    target = rng.choice(
        ["diagonal", "single_factor"] if has_cash else ["identity", "single_factor"]
    )
    return lwfast.fit(X, target=target, universe=members, intensity=rng.uniform(0.05, 0.6))


def around(rng, value, size):
    """Limits that the value meets, perhaps with no slack; or now and then ones that it misses."""
    value += size * rng.normal() * (rng.random() < 0.04)
    low, high = size * rng.choice([0, 0, 0.02, 0.3, inf], 2)
    return float(value - low), float(value + high)


def random_mandate(rng):
    """An estimate, the arguments of mean_variance, and the same problem as a Program."""
    estimate = random_estimate(rng)
    active, p = estimate.active, len(estimate.active)
    is_long = rng.random() < 0.5
    book = (rng.dirichlet(np.ones(p)) if is_long else rng.normal(0, 0.2, p)) * active
    book *= (rng.random(p) > rng.choice([0, 0.4])) * (rng.random() > 0.03)
    previous = [0 * book, book, book * rng.normal(1, 0.01, p), rng.dirichlet(np.ones(p))][
        rng.integers(4)
    ]
    frozen = rng.random(p) < rng.choice([0, 0, 0.2])
    book = np.where(frozen, previous, book)  # it meets the limits, unless they miss on purpose
    room = (
        rng.choice([0, 0.05, 0.5, inf], (2, p), p=[0.1, 0.3, 0.4, 0.2])
        if rng.random() < 0.8
        else np.full((2, p), inf)
    )
    low, high = 0 * book if is_long else book - room[0], book + room[1]
    has_cash = np.nanmin(estimate.covariance.diagonal()) < 1e-9
    budget = book.sum() if has_cash or rng.random() < 0.85 else None
    benchmark = rng.dirichlet(np.ones(p)) if rng.random() < 0.4 else None
    expected = (
        rng.normal(0, 1, p) * np.sqrt(estimate.covariance.diagonal()) * rng.choice([0, 0.01, 0.1])
    )
    costs = rng.choice([0, 1, 1], p) ** rng.integers(2) * rng.choice([0, 1e-6, 1e-4, 1e-2])
    aversion = float(rng.choice([5, 50, 500]))
    program = Program(
        estimate.covariance,
        expected,
        aversion,
        low,
        high,
        budget,
        costs,
        previous,
        0.0 if benchmark is None else benchmark,
        frozen,
    )

    constraints = [Frozen(frozen)] * bool(frozen.any())
    values = np.ones(p)
    for _ in range(rng.integers(0, 6)):
        relative = bool(benchmark is not None and rng.random() < 0.5)
        origin = book - program.b * relative
        if rng.random() < 0.4:
            labels = rng.integers(0, rng.integers(1, p + 1), p)
            bands = {
                g: around(rng, origin[labels == g].sum(), 0.2) for g in np.unique(labels).tolist()
            }
            program.rows += [(labels == g, *band, relative) for g, band in bands.items()]
            sides = ({g: band[side] for g, band in bands.items()} for side in (0, 1))
            constraints.append(Groups(labels, *sides, relative=relative))
            continue
        beta, market_value = rng.normal(1, 0.3, p), 1e9 * rng.lognormal(0, 2, p)
        values = [-3 * values, values + 1, beta, market_value, 1e-6 * rng.normal(size=p)][
            rng.integers(5)
        ]
        given = np.where(active | (rng.random(p) < 0.5), values, np.nan)
        band = around(rng, np.nan_to_num(given) @ origin, np.abs(values).mean() or 1)
        program.rows.append((given, *band, relative))
        constraints.append(Exposure(given, *band, relative=relative))
    if rng.random() < 0.4:
        program.gross = np.abs(book).sum() * rng.choice([0.9, 1, 1, 1.2, 2])
        constraints.append(Gross(program.gross))
    if rng.random() < 0.4 or not constraints:
        program.turnover = np.abs(book - previous).sum() * rng.choice([0, 0.3, 1, 2]) + rng.choice(
            [0, 0.05]
        )
        constraints.append(Turnover(program.turnover))
    arguments = {
        "expected": expected,
        "risk_aversion": aversion,
        "bounds": (low, high),
        "budget": budget,
        "costs": costs,
        "previous": previous,
        "constraints": constraints,
        "benchmark": benchmark,
    }
    return estimate, arguments, program


def nearly_linear(rng):
    """`random_mandate`, with almost no price on risk, and a limit on the size of the weights."""
    estimate, arguments, program = random_mandate(rng)
    factor = 10 ** rng.uniform(3, 9)
    arguments["risk_aversion"] /= factor
    program.H /= factor
    program.unit = max(program.H.max(), np.abs(program.mu).max(), program.c.max())
    if not (np.isfinite(arguments["bounds"]).all() or min(program.gross, program.turnover) < inf):
        program.gross = 5
        arguments["constraints"].append(Gross(5))
    return estimate, arguments, program


def check(seed, make=random_mandate):
    """Returns whether the problem was feasible, and if so our distance from Clarabel."""
    estimate, arguments, program = make(np.random.default_rng(seed))
    least = program.least_turnover()
    if least == inf:
        try:  # an answer that meets every limit would prove HiGHS wrong
            program.assert_feasible(estimate.mean_variance(**arguments))
        except ValueError as error:
            assert re.search(r"no portfolio .*meets|cannot meet the budget", str(error))
        return False, np.nan
    weights = estimate.mean_variance(**arguments)
    program.assert_optimal(weights)
    return True, np.abs(weights - program.optimum(max(least, program.turnover))).max()


@pytest.mark.needs_skfolio  # which brings Clarabel
@pytest.mark.parametrize("first", range(0, COUNT, BATCH))
def test_the_verdict_and_the_optimum(first):
    """Where the limits have no interior, Clarabel itself is less exact than the conditions are."""
    is_feasible, distances = np.array([check(seed) for seed in range(first, first + BATCH)]).T
    assert is_feasible.mean() > 0.5
    assert np.mean(distances[is_feasible == 1] < 1e-7) > 0.9


@pytest.mark.needs_skfolio
@pytest.mark.parametrize("first", range(0, COUNT // 5, BATCH))
def test_nearly_linear_programs(first):
    assert np.mean([check(seed, nearly_linear)[0] for seed in range(first, first + BATCH)]) > 0.5


@pytest.mark.needs_skfolio
@pytest.mark.parametrize("seed", [3971, 5648, 12030, 15349, 17912, 19611, 22063, 24856])
def test_rows_that_are_nearly_a_mix_of_others(seed):
    assert check(seed)[0]


@pytest.mark.needs_skfolio
@pytest.mark.parametrize("seed", [1505, 34390])
def test_conflicts_among_rows_that_nearly_repeat(seed):
    assert not check(seed, nearly_linear)[0]
