"""The estimators against the paper, the authors' programs and scikit-learn."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from reference import AUTHORS, TARGETS, assert_close, four_index, paper, positive_definite, returns
from sklearn import covariance as peer

import lwfast
from lwfast._input.options import Options
from lwfast._moments.sample_sums import measure
from lwfast._rules.weighting import weigh

SHAPES = [(40, 7), (12, 12), (9, 14), (4, 5)]


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("variant", "urms")
@pytest.mark.parametrize("shape", [*SHAPES, (25, 60), (300, 33)])
def test_paper(shape, variant):
    X = returns(*shape)
    expected, result = paper(X, variant), lwfast.fit(X, variant)
    assert_close(lwfast.shrink(X, variant), expected["covariance"])
    assert_close(lwfast.intensity(X, variant), expected["intensity"])
    for name, value in expected.items():
        assert_close(getattr(result, name), value)
    assert_close(result.risk, expected["a2"] * expected["b2"] / expected["d2"])


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("weights", [[1] * 4, [1] * 5, [1, 2, 3, 4], [5, 1, 1, 2, 7]])
def test_u_is_exactly_unbiased(weights, centred):
    """Over every sample of a three-point law, the mean of b2 is E||S - Sigma||^2."""
    chances = np.array([Fraction(1, 2), Fraction(1, 3), Fraction(1, 6)])
    points = np.array([[0, 1, 2], [3, -1, 0], [-2, 5, 1]], dtype=object)
    deviations = points - chances @ points
    sigma = (deviations.T * chances) @ deviations
    points = deviations if centred else points
    n, w = len(weights), np.array([Fraction(x, sum(weights)) for x in weights])
    draws = np.array(list(itertools.product(range(3), repeat=n)))
    probability, true_error = chances[draws].prod(axis=1), 0
    for chance, X in zip(probability, points[draws], strict=True):
        Y = X if centred else X - w @ X
        S = (Y.T * w) @ Y / (1 if centred else 1 - w @ w)
        true_error += chance * ((S - sigma) ** 2).sum()

    given = None if len(set(weights)) == 1 else np.array(weights, float)
    sqrt_weights, rule = weigh(Options(sample_weight=given, assume_centered=centred), n)
    sums = measure(points[draws].astype(float), sqrt_weights, centred)
    assert_close(
        probability.astype(float) @ rule.error(sums.trace, sums.fourth, sums.norm),
        float(true_error),
        1e-13,
    )


@pytest.mark.parametrize("case", AUTHORS, ids=["tall", "wide"])
def test_authors_programs(case):
    keys = [key for key in case["expected"] if "/" in key]
    assert len(keys) == 7
    for key in keys:
        variant, target, *centred = key.split("/")
        options = {"target": target, "assume_centered": bool(centred)}
        tolerance = 1e-12 if variant == "u" else 1e-11
        assert_close(lwfast.shrink(case["X"], variant, **options), case["expected"][key], tolerance)
        assert_close(lwfast.fit(case["X"], variant, **options), case["expected"][key], tolerance)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("shape", [*SHAPES, (252, 100), (60, 300)])
def test_scikit_learn(shape, centred):
    X = returns(*shape)
    for variant, function in (("s", peer.ledoit_wolf), ("oas", peer.oas)):
        matrix, intensity = function(X, assume_centered=centred)
        assert_close(lwfast.shrink(X, variant, assume_centered=centred), matrix)
        assert_close(lwfast.intensity(X, variant, assume_centered=centred), intensity)
    for fixed in (0, 0.1, 1):
        expected = peer.ShrunkCovariance(shrinkage=fixed, assume_centered=centred).fit(X)
        actual = lwfast.shrink(X, "s", intensity=fixed, assume_centered=centred)
        assert_close(actual, expected.covariance_)


def check_four_index(X, variant, target, weights=None, centred=False):
    target = positive_definite(X.shape[1]) if target == "matrix" else target
    matrix, intensity = four_index(X, variant, target, weights, centred)
    options = {"target": target, "sample_weight": weights, "assume_centered": centred}
    assert_close(lwfast.shrink(X, variant, **options), matrix)
    assert_close(lwfast.fit(X, variant, **options).covariance, matrix)
    assert lwfast.intensity(X, variant, **options) == pytest.approx(intensity, abs=1e-12)
    return intensity


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
def test_targets(target):
    found = [
        check_four_index(returns(*shape), variant, target, centred=centred)
        for shape, variant, centred in itertools.product(SHAPES, "urmsc", [False, True])
    ]
    assert sum(0 < intensity < 1 for intensity in found) > 10  # the threshold hides nothing


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
def test_weighted_targets(target, centred):
    for n, p in SHAPES:
        weights = np.random.default_rng(n).uniform(0.2, 3, n)
        check_four_index(returns(n, p), "u", target, weights, centred)


@pytest.mark.parametrize("target", TARGETS)
def test_weights_mean_what_they_say(target):
    X, w = returns(30, 6), np.random.default_rng(0).uniform(size=30)

    def shrink(X, **options):
        return lwfast.shrink(X, target=target, **options)

    assert_close(shrink(X, sample_weight=np.full(30, 7)), shrink(X))
    for scale in (1e-200, 1e200):
        assert_close(shrink(X, sample_weight=w * scale), shrink(X, sample_weight=w))
    decayed = 0.5 ** (np.arange(29, -1, -1) / 8)
    assert_close(shrink(X, halflife=8), shrink(X, sample_weight=decayed))
    assert_close(shrink(X, halflife=8, sample_weight=w), shrink(X, sample_weight=decayed * w))
    w[[0, 11]], X[0], X[11] = 0, np.nan, 1e200
    assert_close(shrink(X, sample_weight=w), shrink(X[w > 0], sample_weight=w[w > 0]))
    assert lwfast.fit(X, sample_weight=w).n_samples == 28


@pytest.mark.parametrize("shape", [(30, 6), (8, 12)])
@pytest.mark.parametrize("target", TARGETS)
def test_standardize(target, shape):
    X = returns(*shape)
    spread = X.std(axis=0, ddof=1)
    expected = four_index(X / spread, target=target)[0] * np.outer(spread, spread)
    units = np.logspace(-100, 100, shape[1])
    options = {"target": target, "standardize": True}
    assert_close(lwfast.shrink(X * units, **options) / units / units[:, None], expected)
    with_constant = np.asarray(lwfast.fit(np.c_[X, np.full(len(X), 0.1)], **options))
    assert_close(with_constant, np.pad(expected, (0, 1)))


@pytest.mark.parametrize("shape", [(30, 6), (10, 14)])
def test_a_dominant_column_costs_the_diagonal_target_nothing(shape):
    """The intensity has a limit as one column grows, which differences of sums would lose."""
    X = returns(*shape)
    grown = np.ones(shape[1])
    grown[2] = 2.0**40
    exact = np.vectorize(Fraction)(X * grown)
    n, Y = len(X), exact - exact.mean(axis=0)
    S, off = Y.T @ Y / (n - 1), ~np.eye(shape[1], dtype=bool)
    error = ((Y * Y).T @ (Y * Y) / (n - 1) ** 2 - S * S / (n - 1))[off].sum()
    expected = float(error / (S * S)[off].sum())
    assert 0 < expected < 1
    assert_close(lwfast.intensity(X * grown, "c", target="diagonal"), expected)
