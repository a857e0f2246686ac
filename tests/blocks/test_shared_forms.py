"""The solver's forms around a shared core, where a window has no rows but the core's."""

import numpy as np
import pytest
from reference import assert_close, stocks

import lwfast
from lwfast._blocks import row_block, shared_core
from lwfast._rolling.plan import TIMES, Route


@pytest.mark.parametrize("assume_centered", [False, True])
def test_groups_of_one_window(instruction_set, alone, monkeypatch, assume_centered):
    for module in (row_block, shared_core):
        monkeypatch.setattr(module, "rows_for_bounds", lambda *_: 0.5)
    monkeypatch.setitem(TIMES, Route.GRAM, lambda *_: 0)
    X = stocks(44, 60)
    roll = lwfast.rolling(X, 40, assume_centered=assume_centered)
    weights = roll.min_variance(bounds=(0, 0.1))
    assert not alone
    one_by_one = [estimate.min_variance(bounds=(0, 0.1)) for estimate in roll]
    assert_close(weights, np.array(one_by_one), 1e-10)
