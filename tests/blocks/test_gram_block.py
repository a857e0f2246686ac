"""A block's sums and solves, on every instruction set."""

import numpy as np
import pytest
from reference import assert_close, returns, variant_c

from lwfast._blocks.gram_block import GramBlock
from lwfast._input.options import Options
from lwfast._moments.spans import Spans
from lwfast._rolling.trust import LEAST_DISTANCE
from lwfast._rules.choice import choose
from lwfast._rules.coefficients import unweighted

pytestmark = pytest.mark.usefixtures("instruction_set")


@pytest.mark.parametrize("p", [15, 17, 255, 257, 273, 513, 1025])
def test_gram_of_a_block(p):
    """Rows on both sides of a strip's edge, and gaps on both sides of each cut of the columns."""
    for window in (23, 24, 25):
        X = returns(window + 8, p)
        X[:3, ::7] = X[-2:, 5::8] = X[12, -1] = np.nan
        starts, rule = np.arange(9, dtype=np.intp), unweighted("c", window, False)
        options = Options("c", nan_policy="omit_columns")
        block = GramBlock(options, X, Spans(starts, starts + window), None, None)
        blend, choice = choose(block, rule, options)
        assert (choice.distance > LEAST_DISTANCE * block.cancelled).all()
        solved = block.solve(blend, block.ones)
        for k in (0, 4, 8):
            whole = ~np.isnan(X[k : k + window]).any(axis=0)
            matrix, delta = variant_c(X[k : k + window, whole])
            assert np.array_equal(block.active[k], whole)
            assert choice.intensity[k] == pytest.approx(delta, abs=1e-12)
            assert_close(matrix @ solved[k, whole], np.ones(whole.sum()), 1e-10)
