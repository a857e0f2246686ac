from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reference import assert_close, positive_definite, returns

import lwfast
from lwfast._input.convert import to_floats

NAMES = ["KO", "GE", "XOM", "BAC"]


@pytest.fixture
def frame():
    return pd.DataFrame(returns(20, 4), pd.date_range("2020-01-01", periods=20), NAMES)


@pytest.mark.parametrize(
    "dtype", ["f8", "f4", "Float64", "Float32", "float64[pyarrow]", "float32[pyarrow]", object]
)
def test_pandas_dtypes(frame, dtype):
    frame, single = frame.astype(dtype), "32" in str(dtype) or dtype == "f4"
    result = lwfast.shrink(frame)
    assert list(result.index) == list(result.columns) == NAMES
    assert set(result.dtypes) == {np.dtype("f4" if single else "f8")}
    assert_close(result, lwfast.shrink(returns(20, 4)), 1e-5 if single else 1e-12)
    frame.iloc[3, 2] = np.nan if dtype in ("f8", "f4") else pd.NA
    with pytest.raises(ValueError, match="row 2020-01-04, column 'XOM'"):
        lwfast.shrink(frame)


def test_mixed_numeric_columns(frame):
    frame = frame.assign(KO=frame.KO > 0, GE=frame.GE.round().astype("Int64"))
    assert_close(lwfast.shrink(frame), lwfast.shrink(frame.to_numpy(dtype=float)))


@pytest.mark.parametrize("value", ["1.5", pd.Timestamp("2020"), pd.Timedelta(1), 1j])
def test_a_column_that_is_no_number_is_named(frame, value):
    with pytest.raises(TypeError, match="column 'note'"):
        lwfast.shrink(frame.assign(note=value))


def test_labelled_results_and_arguments(frame):
    result, bare = lwfast.fit(frame), lwfast.fit(frame.to_numpy())
    for member in (result.location, result.active, result.min_variance(), result.precision):
        assert list(member.index) == NAMES
    b = pd.Series([1.0, 2, 3, 4], NAMES)
    pd.testing.assert_series_equal(
        result.solve(b[::-1]), pd.Series(bare.solve(b.to_numpy()), NAMES)
    )
    B = pd.DataFrame({"x": b, "y": b**2})
    expected = pd.DataFrame(bare.solve(B.to_numpy()), NAMES, ["x", "y"])
    pd.testing.assert_frame_equal(result.solve(B[::-1]), expected)
    assert_close(result.portfolio_variance(b[::-1]), bare.portfolio_variance(b.to_numpy()))
    expected = pd.Series(bare.mahalanobis(frame.to_numpy()), frame.index)
    pd.testing.assert_series_equal(result.mahalanobis(frame[NAMES[::-1]]), expected)
    with pytest.raises(ValueError, match="b lacks the label 'KO'"):
        result.solve(b[1:])
    with pytest.raises(ValueError, match="w has the label 'IBM', which X does not"):
        result.portfolio_variance(pd.concat([b, pd.Series({"IBM": 1.0})]))
    with pytest.raises(ValueError, match="labels repeat"):
        result.solve(pd.concat([b, b]))


def test_labelled_options(frame):
    R, w = positive_definite(4), np.linspace(1, 3, 20)
    result = lwfast.shrink(
        frame,
        target=pd.DataFrame(R, NAMES, NAMES).iloc[::-1, [1, 0, 3, 2]],
        sample_weight=pd.Series(w, frame.index)[::-1],
    )
    assert_close(result, lwfast.shrink(frame.to_numpy(), target=R, sample_weight=w))


def test_polars():
    X, R = returns(20, 4), positive_definite(4)
    frame = pl.DataFrame(X, schema=NAMES)
    result = lwfast.shrink(frame)
    assert result.columns == lwfast.fit(frame).precision.columns == NAMES
    assert_close(result.to_numpy(), lwfast.shrink(X))
    assert set(lwfast.shrink(frame.cast(pl.Float32)).dtypes) == {pl.Float32}
    backwards = pl.DataFrame(R[::-1, ::-1], schema=NAMES[::-1])
    assert_close(lwfast.shrink(frame, target=backwards).to_numpy(), lwfast.shrink(X, target=R))
    frame[2, "GE"] = None
    with pytest.raises(ValueError, match="missing value at row 2, column 'GE'"):
        lwfast.shrink(frame)
    with pytest.raises(TypeError, match="column 'note'"):
        lwfast.shrink(frame.with_columns(note=pl.lit("1")))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_the_advice_on_dates_works_where_there_is_no_index(frame, library):
    columns = {"day": frame.index.to_numpy(), **{c: frame[c].to_numpy() for c in frame}}
    X = (pl.DataFrame if library == "polars" else pa.table)(columns | {"note": ["a"] * 20})
    with pytest.raises(TypeError, match="column 'day'") as refusal:
        lwfast.shrink(X)
    assert "index" not in str(refusal.value)
    advised = eval(str(refusal.value).partition("Pass ")[2], {"X": X})
    assert_close(np.asarray(lwfast.shrink(advised)), lwfast.shrink(frame.to_numpy()))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([1.0, np.nan, 2.0, 3.0]),
        pd.Index(["a", np.nan, "b", "c"]),
        pd.Index(["a", None, "b", "c"], dtype="string"),
        pd.DatetimeIndex(["2020", None, "2021", "2022"]),
        pd.MultiIndex.from_arrays([list("aabb"), [1.0, np.nan, 1.0, np.nan]]),
    ],
    ids=["float", "text", "NA", "NaT", "levels"],
)
def test_a_missing_label_aligns(labels):
    X, b, R = returns(20, 4), np.arange(1.0, 5), positive_definite(4)
    frame, expected = pd.DataFrame(X, columns=labels), lwfast.fit(X, target=R).solve(b)
    for order in (slice(None), slice(None, None, -1)):
        result = lwfast.fit(frame, target=pd.DataFrame(R, labels, labels).iloc[order, order])
        assert_close(result.solve(pd.Series(b, labels).iloc[order]), expected)
        online = lwfast.Online().update(frame[:9]).update(frame.iloc[9:, order])
        assert_close(online.estimate().covariance, lwfast.shrink(X))
    with pytest.raises(ValueError, match="b lacks the label"):
        result.solve(pd.Series(b, labels).iloc[[0, 2, 3]])
    with pytest.raises(ValueError, match="labels repeat"):
        result.solve(pd.Series(b, labels).iloc[[0, 1, 1, 2]])


@pytest.mark.parametrize(
    ("as_table", "as_column"),
    [
        (lambda t: t, lambda t: t["a"]),
        (lambda t: t.to_batches()[0], lambda t: t["a"].chunk(0)),
        (pl.from_arrow, lambda t: pl.from_arrow(t)["a"]),
        (
            lambda t: t.to_pandas(types_mapper=pd.ArrowDtype),
            lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)["a"],
        ),
    ],
    ids=["table", "batch", "polars", "pandas"],
)
def test_decimals_convert_without_python_objects(monkeypatch, as_table, as_column):
    for module in ("arrays", "frames"):
        monkeypatch.delattr(f"lwfast._input.{module}.from_objects")
    cells = [Decimal("0.012345"), None, Decimal("-98765.4321")]
    table = pa.table({"a": pa.array(cells, pa.decimal128(18, 6)), "b": [1, 2, 3]})
    expected = np.array([[0.012345, 1], [np.nan, 2], [-98765.4321, 3]])
    np.testing.assert_allclose(to_floats(as_table(table), "X")[0], expected, rtol=3e-16)
    np.testing.assert_allclose(to_floats(as_column(table), "b")[0], expected[:, 0], rtol=3e-16)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_plain_frame_is_read_in_place_and_without_listing_its_dtypes(monkeypatch, dtype):
    frame = pd.DataFrame(returns(20, 4).astype(dtype))
    monkeypatch.setattr(pd.DataFrame, "dtypes", None)
    values, _ = to_floats(frame, "X")
    assert values.dtype == dtype
    assert np.shares_memory(values, frame.to_numpy())


def test_mixed_precisions_give_float64(frame):
    frame = frame.astype({"GE": "f4"})
    values, _ = to_floats(frame, "X")
    assert values.dtype == np.float64
    np.testing.assert_array_equal(values, np.column_stack([frame[c] for c in frame]))


GAPPY = [1, 1, None, None, 4, 7, 3, 9]
ENCODINGS = {
    "dictionary": lambda a: a.dictionary_encode(),
    "a null in the dictionary": lambda a: a.dictionary_encode(null_encoding="encode"),
    "runs": lambda a: pa.RunEndEncodedArray.from_arrays(
        [2, 4, 5, 6, 7, 8], a.take([0, 2, 4, 5, 6, 7])
    ),
    "runs of a dictionary": lambda a: pa.RunEndEncodedArray.from_arrays(
        list(range(1, 9)), a.dictionary_encode()
    ),
}


@pytest.mark.parametrize("kind", [pa.float64(), pa.float32(), pa.int16(), pa.decimal128(5, 0)])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_encoded_arrow_column_keeps_its_nulls(encoding, kind):
    column = ENCODINGS[encoding](pa.array(GAPPY, kind))
    chunked = pa.chunked_array([column[:3], column[3:]])
    series = pd.Series(pd.arrays.ArrowExtensionArray(chunked))
    tables = pa.table({"x": chunked}), pa.record_batch({"x": column}), series.to_frame()
    for given in (column, chunked, series, *tables, pd.Series(GAPPY, dtype="category")):
        assert_close(to_floats(given, "X")[0].ravel(), np.array(GAPPY, float), 0)


def test_encoded_text_is_refused_by_name():
    table = pa.table({"x": [1.0, 2], "ticker": pa.array(["KO", "GE"]).dictionary_encode()})
    with pytest.raises(TypeError, match="column 'ticker'"):
        lwfast.shrink(table)


@pytest.mark.parametrize("scale", [1, 2**80])
def test_polars_integers_of_128_bits_as_arguments(scale):
    X, weights = returns(20, 4), pl.Series([i * scale for i in range(1, 21)], dtype=pl.Int128)
    expected = lwfast.fit(X, sample_weight=np.arange(1, 21))
    assert_close(lwfast.shrink(X, sample_weight=weights), expected)
    w = np.arange(1.0, 5) * scale
    assert_close(expected.portfolio_variance(weights[:4]), w @ expected.covariance @ w)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="an older polars")
def test_wide_integers_as_arguments():
    X = returns(30, 3)

    def wide(values):
        return pl.Series(values).cast(pl.Int128)

    assert_close(lwfast.fit(X).solve(wide([1, 2, 3])), np.linalg.solve(lwfast.shrink(X), [1, 2, 3]))
    assert lwfast.fit(X, universe=wide([2, 0])).active.tolist() == [True, False, True]
    assert lwfast.rolling(X, 20, at=wide([21, 29])).ends.tolist() == [21, 29]
