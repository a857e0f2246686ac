"""Two live users of one scratch slot are caught, and the kernels have none."""

import numpy as np
import pytest
from reference import TARGETS, assert_close, stocks

import lwfast
from lwfast._kernels import runtime


def test_a_write_by_an_earlier_user_is_caught(checked_scratch):
    with pytest.raises(RuntimeError, match="two kernels used scratch slot"):
        runtime.misuse_scratch()


def answers(X, target):
    roll = lwfast.rolling(X, 60, "likelihood", target=target, step=3)
    risk = lwfast.forecast(X, halflife=20, step=3)
    return [
        lwfast.shrink(X, target=target, standardize=True),
        *(source.min_variance() for source in (roll, risk, roll[0])),
        *(source.min_variance((-0.01, 0.2)) for source in (roll, risk, roll[0])),
        risk.mean_variance(0, 50, bounds=(0, 0.2), costs=1e-6),
        roll.min_variance((-0.05, 0.2), constraints=lwfast.constraints.Gross(1.2)),
    ]


@pytest.mark.parametrize("p", [12, 170])
@pytest.mark.parametrize("target", TARGETS)
def test_no_kernel_reads_a_slot_that_was_taken_from_it(request, target, p):
    expected = answers(stocks(100, p), target)
    request.getfixturevalue("checked_scratch")
    for ours, theirs in zip(answers(stocks(100, p), target), expected, strict=True):
        assert_close(ours, theirs, 1e-10)


def test_the_measure_of_memory_sees_the_kernels(peak_bytes):
    X = np.random.default_rng(0).normal(size=(400, 400))
    assert peak_bytes(lambda: lwfast.intensity(X))[1] > X.nbytes
