"""The tests' own comparison can fail."""

import numpy as np
import pytest
from reference import assert_close

nan, inf = np.nan, np.inf


@pytest.mark.parametrize(
    ("actual", "expected"),
    [
        ([5, 5], [inf, 1]),
        ([inf, 5], [inf, 1]),
        ([-inf, 1], [inf, 1]),
        ([inf, 1], [2, 1]),
        ([nan, 1], [2, 1]),
        ([2, 1], [nan, 1]),
        ([nan, nan], [nan, nan]),
        ([], []),
        ([1], [1, 1]),
        ([1 + 1e-11], [1]),
    ],
    ids=str,
)
def test_what_is_not_close(actual, expected):
    with pytest.raises(AssertionError):
        assert_close(actual, expected)


def test_a_failure_shows_its_numbers():
    assert_close([nan, inf, 1], [nan, inf, 1])
    assert_close([nan], [nan], no_numbers=True)
    with pytest.raises(AssertionError, match=r"0\.25"):
        assert_close([1.25], [1])
