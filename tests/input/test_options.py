import numpy as np
import pytest
from reference import assert_close, four_index, positive_definite, returns

import lwfast


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "x"}, "variant must be one of 'u', 'r'"),
        ({"variant": ["u"]}, "variant must be one of"),
        ({"target": "market"}, "target must be one of 'identity'.*matrix"),
        ({"target": None}, "target must be one of"),
        ({"target": np.eye(2)}, "3 x 3 matrix"),
        ({"target": np.tri(3)}, "target must be a symmetric"),
        ({"target": 1 - np.eye(3)}, "target must be a positive semi-definite"),
        ({"target": np.diag([1, 1, -1e-20])}, "target must be a positive semi-definite"),
        ({"target": np.zeros((3, 3))}, "other than zero"),
        ({"target": np.full((3, 3), np.nan)}, "target must be a finite"),
        ({"sample_weight": [1] * 9}, "one weight for each row, 10"),
        ({"sample_weight": [1] * 9 + [-1]}, "non-negative, got -1.0 at row 9"),
        ({"sample_weight": [1] * 9 + [np.nan]}, "finite"),
        ({"sample_weight": [0] * 10}, "all are zero"),
        ({"sample_weight": [1] * 3 + [0] * 7}, "at least 4"),
        ({"sample_weight": [1] * 3 + [1e-12] * 7}, "three rows or fewer"),
        ({"sample_weight": [1] * 10, "variant": "s"}, "sample_weight needs variant='u'"),
        ({"halflife": 5, "variant": "oas"}, "halflife needs variant='u'"),
        ({"halflife": 0}, "halflife must be a positive"),
        ({"halflife": np.timedelta64(9, "D")}, "number of rows"),
        ({"halflife": 0.01}, "longer halflife"),
        ({"intensity": 1.1}, r"intensity must be a number in \[0, 1\]"),
        ({"intensity": np.nan}, "intensity must be"),
        ({"intensity": 0.5, "variant": "oas"}, "fixed intensity"),
        ({"target": "diagonal", "variant": "oas"}, "identity"),
        ({"nan_policy": "omit"}, "nan_policy must be one of"),
        ({"min_observations": 5}, "only with nan_policy='impute'"),
        ({"min_observations": 1, "nan_policy": "impute"}, "min_observations must be an integer"),
        ({"assume_centered": "no"}, "assume_centered must be True or False"),
        ({"standardize": None}, "standardize must be True or False"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 1.0}, "workers must be"),
    ],
)
@pytest.mark.parametrize("function", [lwfast.shrink, lwfast.fit])
def test_refused(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(returns(10, 3), **options)


def test_a_remembered_target_follows_changes():
    X, R = returns(10, 3), np.ones((3, 3))  # singular, and allowed
    before = lwfast.fit(X, target=R)
    R[0, 0] = 4
    assert_close(lwfast.shrink(X, target=R), four_index(X, target=R)[0])
    assert_close(before, four_index(X, target=np.ones((3, 3)))[0])
    R[0, 0] = 0
    with pytest.raises(ValueError, match="semi-definite"):
        lwfast.shrink(X, target=R)


@pytest.mark.parametrize("place", [(0, 1), (1, 0), (38, 39), (39, 2)])
@pytest.mark.parametrize("change", [1e-11, np.nan])
def test_a_remembered_target_is_checked_again_after_a_small_change(place, change):
    spread = np.logspace(-12, 3, 40)
    X, R = returns(10, 40), positive_definite(40) * np.outer(spread, spread)
    lwfast.shrink(X, target=R)
    R[place] += change * np.sqrt(R.diagonal()[list(place)].prod())
    with pytest.raises(ValueError, match=r"symmetric|finite"):
        lwfast.shrink(X, target=R)


def test_a_target_may_be_the_output_or_unaligned():
    X, R = returns(10, 3), positive_definite(3)
    expected = four_index(X, target=R)[0]
    unaligned = np.frombuffer(b"." + R.tobytes(), offset=1).reshape(3, 3)
    assert_close(lwfast.shrink(X, target=unaligned), expected)
    assert_close(lwfast.shrink(X, target=R, out=R), expected)


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int16, np.uint64])
def test_numpy_integers_do_not_overflow(kind):
    X = returns(400, 3)
    roll = lwfast.rolling(
        X, kind(120), step=kind(100), min_periods=kind(110), halflife=kind(100), workers=kind(100)
    )
    assert roll.ends.tolist() == [109, 209, 309]
    assert_close(roll.covariance()[-1], lwfast.shrink(X[190:310], halflife=100))
    assert lwfast.rolling(X, 9, at=np.array([100], kind)).ends.tolist() == [100]
    assert_close(lwfast.Online(kind(100)).update(X).estimate(), lwfast.shrink(X[-100:]))
    assert lwfast.oracle.student_t(np.eye(3), kind(100), kind(9)) == lwfast.oracle.student_t(
        np.eye(3), 100, 9
    )
