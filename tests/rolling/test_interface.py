import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import assert_close, returns

import lwfast


@pytest.fixture
def frame():
    return pd.DataFrame(returns(90, 3), pd.bdate_range("2020-01-01", periods=90), ["a", "b", "c"])


def test_ends():
    X = returns(20, 2)
    for arguments, ends in [
        ({"window": 5, "step": 6}, [4, 10, 16]),
        ({"window": None, "min_periods": 18}, [17, 18, 19]),
        ({"window": None, "step": 8}, [3, 11, 19]),
        ({"window": 5, "at": [7, -1]}, [7, 19]),
        ({"window": 5, "at": np.arange(20) % 9 == 8}, [8, 17]),
        ({"window": 5, "at": []}, []),
    ]:
        roll = lwfast.rolling(X, **arguments)
        assert roll.ends.tolist() == ends
        assert len(roll) == len(roll.intensity()) == len(roll.covariance()) == len(ends)


def test_items_outlive_the_loop():
    X = returns(30, 12)
    roll = lwfast.rolling(X, 10, step=4)
    items, matrices = list(roll), roll.covariance()
    assert_close(np.array([item.covariance for item in items]), matrices)
    assert_close(roll[-1], lwfast.shrink(X[20:]))
    assert_close(roll[::-2].covariance(), matrices[::-2])
    with pytest.raises(IndexError, match="no window 6"):
        roll[6]


def test_pandas(frame):
    roll = lwfast.rolling(frame, 20, intensity=0)
    pd.testing.assert_frame_equal(roll.covariance(), frame.rolling(20).cov().dropna())
    weights = roll.min_variance()
    assert weights.index.equals(frame.index[19:])
    assert roll.intensity().index.equals(weights.index)
    assert list(roll[0].covariance.columns) == list(weights.columns) == ["a", "b", "c"]
    shuffled = weights.iloc[::-1, ::-1]
    pd.testing.assert_frame_equal(roll.solve(shuffled), roll.solve(weights.to_numpy()))
    expected = 1 / roll.solve(np.ones(3)).sum(axis=1)
    pd.testing.assert_series_equal(roll.portfolio_variance(shuffled), expected)


def test_at_labels(frame):
    ends = frame.groupby(frame.index.month).tail(1).index
    assert lwfast.rolling(frame, 20, at=ends).intensity().index.tolist() == ends.tolist()
    assert lwfast.rolling(frame, 20, at=["2020-01-31"]).ends.tolist() == [22]
    numbered = frame.set_axis(range(30, 120))
    assert lwfast.rolling(numbered, 20, at=pd.Index([60])).ends.tolist() == [30]
    with pytest.raises(ValueError, match="label '2020-02-29', which is not in X's index"):
        lwfast.rolling(frame, 20, at=["2020-02-29"])


def test_weights_for_each_row(frame):
    weights = pd.Series(np.linspace(0, 2, 90), frame.index)
    found = lwfast.rolling(frame, 20, step=35, sample_weight=weights[::-1]).intensity()
    expected = [lwfast.intensity(frame[s : s + 20], sample_weight=weights) for s in (0, 35, 70)]
    assert_close(found, expected)


def test_polars(frame):
    found = lwfast.rolling(pl.from_pandas(frame), 20).min_variance()
    assert found.columns == ["a", "b", "c"]
    assert_close(found.to_numpy(), lwfast.rolling(frame, 20).min_variance())


@pytest.mark.parametrize("target", ["identity", "diagonal"])
def test_out(route, target, tmp_path):
    X = returns(60, 4)
    roll = lwfast.rolling(X, 20, target=target)
    mapped = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", float, (41, 4, 4))
    for out in (mapped, np.empty((41, 4, 4), order="F"), np.empty((82, 4, 4))[::2]):
        assert roll.covariance(out=out) is out
        assert_close(out, roll.covariance())
    X[55, 2], mapped[:] = np.inf, 0
    with pytest.raises(ValueError, match="infinite value at row 55, column 2"):
        roll.covariance(out=mapped)
    assert not mapped.any()


@pytest.mark.parametrize("workers", [1, 2])
def test_bad_values_are_named_by_their_place_in_the_history(route, frame, workers):
    frame.iloc[50, 1] = frame.iloc[85, 0] = np.nan
    with pytest.raises(ValueError, match="row 2020-03-11, column 'b'"):
        lwfast.rolling(frame, 20, workers=workers).min_variance()
    assert len(lwfast.rolling(frame, 20, at=[49, 70]).intensity().dropna()) == 2


@pytest.mark.parametrize("workers", [1, 2])
def test_a_failed_window_spoils_no_other(route, frame, workers):
    expected = lwfast.rolling(frame, 10).min_variance()
    frame.iloc[40] = np.nan
    roll = lwfast.rolling(frame, 10, nan_policy="omit_columns", workers=workers)
    expected.iloc[31:41] = np.nan
    with pytest.warns(RuntimeWarning, match="10 of 81.*ends at row 2020-02-26: no column") as seen:
        weights = roll.min_variance()
    assert [warning.filename for warning in seen] == [__file__]
    assert_close(weights, expected, 1e-10)
    with pytest.warns(RuntimeWarning):
        assert np.array_equal(roll.portfolio_variance(weights).isna(), expected.a.isna())
    with pytest.warns(RuntimeWarning, match="ends at row 2020-02-26") as seen:
        items = list(roll)
    assert len(seen) == 1
    assert_close([item.min_variance() for item in items], expected, 1e-10)
    failed = items[31]
    members = (failed.covariance, failed.precision, failed.correlation, failed.location)
    members += (failed.intensity, failed.risk, failed.logdet(), failed.solve(np.ones(3)))
    members += (failed.mahalanobis(frame[:2]), failed.portfolio_variance(np.zeros(3)))
    assert all(np.isnan(np.asarray(member)).all() for member in members)
    with pytest.raises(ValueError, match="no column is active"):
        roll[31]


@pytest.mark.parametrize("p", [3, 30])
def test_singular_windows(route, p):
    X = returns(60, p)
    X[20:35] = 1
    with pytest.warns(RuntimeWarning, match="4 of 49 windows.*row 31: the estimate is singular"):
        solved = lwfast.rolling(X, 12, intensity=0.2).solve(np.ones(p))
    assert np.flatnonzero(np.isnan(solved).any(axis=1)).tolist() == [20, 21, 22, 23]


def test_progress(capsys):
    lwfast.rolling(returns(30, 2), 10, progress=True).intensity()
    assert "21/21" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": 3}, "window must be an integer of at least 4"),
        ({"window": "30D"}, "window must be an integer"),
        ({"window": 21}, "needs 21 rows, but X has 20"),
        ({"step": 0}, "step must be"),
        ({"step": 2, "at": [9]}, "at and step"),
        ({"at": [3]}, "first window of 8 rows ends at row 7"),
        ({"at": [20]}, "X has 20 rows"),
        ({"at": [9.0]}, "integer positions"),
        ({"at": 9}, "sequence"),
        ({"min_periods": 9}, "must not exceed window"),
        ({"sample_weight": np.ones(9)}, "8 or 20"),
        ({"halflife": 0.01}, "longer halflife"),
        ({"progress": "yes"}, "progress must be"),
        ({"X": np.ones((2, 20, 2))}, "one history"),
    ],
)
def test_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        lwfast.rolling(**{"X": returns(20, 2), "window": 8} | arguments)


def test_bad_vectors(route):
    roll = lwfast.rolling(returns(20, 2), 8)
    with pytest.raises(ValueError, match=r"b must have shape \(2,\) or \(13, 2\)"):
        roll.solve(np.ones(3))
    with pytest.raises(ValueError, match="w has a missing or infinite value for column 1"):
        roll.portfolio_variance([1, np.nan])
    vectors = np.ones((13, 2))
    vectors[4] = np.nan
    for found in (roll.solve(vectors)[:, 0], roll.portfolio_variance(vectors)):
        assert np.flatnonzero(np.isnan(found)).tolist() == [4]


def test_labelled_masks_tuples_and_positional_series(frame):
    mask = pd.Series(np.arange(90) == 35, frame.index)
    assert lwfast.rolling(frame, 20, at=mask[::-1]).ends.tolist() == [35]
    nested = frame.set_axis(pd.MultiIndex.from_product([list("xyz"), range(30)]))
    assert lwfast.rolling(nested, 20, at=[("y", 5)]).ends.tolist() == [35]
    weights = np.linspace(1, 2, 20)
    found = lwfast.rolling(frame, 20, sample_weight=pd.Series(weights))[-1]
    assert_close(found, lwfast.shrink(frame[-20:], sample_weight=weights))
