"""`universe=` equals the call on the member columns alone."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from reference import TARGETS, assert_close, positive_definite, returns

import lwfast
import lwfast.dask
from lwfast.sklearn import LedoitWolf

MASK = np.array([True, False, True, True, False])
FRAME = pd.DataFrame(returns(40, 5), columns=list("abcde"))


def embedded(matrix, mask):
    result = np.full((len(mask), len(mask)), np.nan)
    result[np.ix_(mask, mask)] = matrix
    return result


@pytest.mark.parametrize("shape", [(40, 7), (24, 45)])
@pytest.mark.parametrize("target", [*TARGETS, "matrix"])
@pytest.mark.parametrize("policy", ["raise", "omit_rows", "omit_columns", "impute"])
def test_non_members_may_hold_anything(shape, target, policy):
    X, p = returns(*shape), shape[1]
    mask, R = np.arange(p) % 3 != 1, positive_definite(p)
    X[3, 1], X[5:, 4], X[4, 4] = np.inf, np.nan, 1e300
    if policy != "raise":
        X[:2, 2] = np.nan
    options = {"nan_policy": policy, "halflife": 30, "standardize": target == "single_factor"}
    whole, cut = (R, R[np.ix_(mask, mask)]) if target == "matrix" else (target, target)
    alone = lwfast.fit(X[:, mask], target=cut, **options)
    options |= {"target": whole, "universe": mask}
    result, expected = lwfast.fit(X, **options), embedded(alone.covariance, mask)
    assert_close(result, expected)
    assert_close(result.precision, embedded(alone.precision, mask))
    assert_close(result.min_variance()[mask], alone.min_variance())
    assert not result.min_variance()[~mask].any() and not result.active[~mask].any()
    assert_close(lwfast.intensity(X, **options), alone.intensity)
    assert_close(lwfast.shrink(X, **options), expected)
    assert_close(lwfast.shrink(X, out=np.empty((p, p)), **options), expected)
    assert_close(lwfast.shrink([X, X], out=np.empty((2, p, p)), **options), [expected] * 2)
    assert_close(lwfast.rolling(X, len(X), **options).covariance()[0], expected)
    assert_close(LedoitWolf(**options).fit(X).covariance_, expected)
    lazy = da.from_array(X, chunks=(15, 4))
    results = [lwfast.dask.shrink(lazy[None], **options)[0]]
    results += [lwfast.dask.rolling(lazy, len(X), **options).covariance()[0]]
    results += [] if policy == "impute" else [lwfast.dask.shrink(lazy, **options)]
    for each in da.compute(*results, scheduler="synchronous"):
        assert_close(each, expected, 1e-11)


@pytest.mark.parametrize(
    "universe",
    [
        MASK,
        MASK.tolist(),
        MASK.astype(int),
        MASK.astype(object),
        ["d", "a", "c", "a"],
        {"a", "c", "d"},
        dict.fromkeys("acd").keys(),
        pd.Index(list("dca")),
        pd.Series(list("dca")),
        pl.Series(list("dca")),
        pl.Series(MASK),
        pd.Series(MASK, FRAME.columns)[::-1],
        pd.Series(MASK, FRAME.columns, dtype="boolean")[::-1],
        pd.Series(MASK * 1.0, FRAME.columns)[::-1],
        pd.Series({"d": True, "z": False, "a": True, "c": True}),
    ],
    ids=lambda universe: type(universe).__name__,
)
def test_ways_to_name_the_members(universe):
    expected = embedded(lwfast.shrink(FRAME.loc[:, MASK]), MASK)
    assert_close(lwfast.shrink(FRAME, universe=universe), expected)
    assert_close(lwfast.shrink(pl.DataFrame(FRAME.to_dict("list")), universe=universe), expected)
    assert_close(lwfast.rolling(FRAME, 40, universe=universe).covariance(), expected)
    assert_close(lwfast.Online(40).update(FRAME).estimate(universe=universe), expected)


@pytest.mark.parametrize(
    ("columns", "universe", "members"),
    [
        (None, [3, 0, 2], [0, 2, 3]),
        (None, range(1, 3), [1, 2]),
        (None, [1, 0], [0, 1]),
        ([50, 40, 1, 0, 10], [1, 0], [2, 3]),
        ([50, 40, 1, 0, 10], [1, 0, 0, 1, 1], [0, 3, 4]),
        (pd.MultiIndex.from_arrays([list("xxyyy"), range(5)]), [("y", 3), ("x", 0)], [0, 3]),
    ],
)
def test_other_kinds_of_label(columns, universe, members):
    X = returns(40, 5) if columns is None else FRAME.set_axis(columns, axis=1)
    assert np.flatnonzero(lwfast.fit(X, universe=universe).active).tolist() == members


@pytest.mark.parametrize(
    ("universe", "message"),
    [
        (MASK[:4], r"shape \(5,\)"),
        (np.tile(MASK, (40, 1)), r"shape \(5,\)"),
        (["a", "z"], "'z'"),
        ("a", "list of labels"),
        ([], "no members"),
        (np.zeros(5, bool), "no members"),
        ([True, None, True, True, False], "True or False"),
        (pd.Series({"a": True, "z": True}), "'z'"),
    ],
)
def test_refusals(universe, message):
    with pytest.raises(ValueError, match=message):
        lwfast.fit(FRAME, universe=universe)


def test_a_members_gap_is_named():
    X = FRAME.copy()
    X.loc[3, "b"] = X.loc[7, "d"] = np.nan
    with pytest.raises(ValueError, match="row 7, column 'd'"):
        lwfast.fit(X, universe=MASK)


def test_the_mask_is_copied():
    mask = MASK.copy()
    result, roll = lwfast.fit(FRAME, universe=mask), lwfast.rolling(FRAME, 40, universe=mask)
    mask[:] = True
    assert np.array_equal(result.active, MASK) and np.array_equal(roll[0].active, MASK)


@pytest.mark.parametrize("options", [{}, {"halflife": 20, "standardize": True}], ids=str)
def test_streams(options):
    X = returns(150, 5)
    X[9, 1] = np.nan
    expected = lwfast.shrink(X, universe=MASK, **options)
    options = options | {"nan_policy": "omit_columns"}
    live = lwfast.Online(**options).update(X[:100]).update(X[100:])
    assert_close(live.estimate(universe=MASK), expected)
    assert_close(live.estimate(), lwfast.shrink(X, **options))
    estimator = LedoitWolf(universe=MASK, **options).fit(X[:100]).partial_fit(X[100:])
    assert_close(estimator.covariance_, expected)
    with pytest.raises(ValueError, match="omit_columns"):
        lwfast.Online().update(X[10:]).estimate(universe=MASK)
    with pytest.raises(ValueError, match="omit_columns"):
        LedoitWolf(universe=MASK).partial_fit(X[10:])


def test_a_tall_fit_ignores_non_members_too(monkeypatch):
    monkeypatch.setattr("lwfast._adapters.kept_rows.COPIED_VALUES", 10)
    X = returns(40, 5)
    X[3, 1] = X[33, 4] = np.inf
    estimator = LedoitWolf(universe=MASK, nan_policy="omit_columns")
    assert_close(estimator.fit(X).covariance_, lwfast.shrink(X, universe=MASK))
    estimator.fit(X[:30]).partial_fit(X[30:])
    assert_close(estimator.covariance_, lwfast.shrink(X, universe=MASK))


def test_scores_are_over_the_members():
    X = FRAME.assign(b=np.nan, e=np.inf)
    ours = sklearn.clone(LedoitWolf(universe=["a", "c", "d"])).fit(X)
    alone = LedoitWolf().fit(X.loc[:, MASK])
    assert_close(ours.score(X), alone.score(X.loc[:, MASK]))
    assert_close(ours.mahalanobis(X), alone.mahalanobis(X.loc[:, MASK]))


@pytest.mark.needs_skfolio
def test_skfolios_active_mask():
    from skfolio.prior import EmpiricalPrior

    from lwfast.skfolio import LedoitWolf

    listed, expected = np.ones((40, 5), bool), lwfast.shrink(FRAME, universe=MASK)
    listed[30:] = MASK
    assert_close(LedoitWolf().fit(FRAME, active_mask=listed).covariance_, expected)
    both = LedoitWolf(universe=list("abc")).fit(FRAME, active_mask=listed)
    assert both.active_.tolist() == [True, False, True, False, False]
    live = LedoitWolf(nan_policy="omit_columns").partial_fit(FRAME[:30], active_mask=listed[:30])
    assert live.active_.all()
    assert_close(live.partial_fit(FRAME[30:], active_mask=listed[30:]).covariance_, expected)
    with pytest.raises(ValueError, match="active_mask must have the shape"):
        LedoitWolf().fit(FRAME, active_mask=listed[1:])
    with sklearn.config_context(enable_metadata_routing=True):
        prior = EmpiricalPrior(covariance_estimator=LedoitWolf()).fit(FRAME, active_mask=listed)
    assert_close(prior.covariance_estimator_.covariance_, expected)
