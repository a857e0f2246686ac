"""When a window's shared result can be used. Every other window goes the direct way, as in `fit`.

A window's shared result is used if it passes all three of these, in this order:

1. Its block could be built. `attempt` gives up all the windows of a block that has an infinity, a
   gap that it cannot handle, or weights or a target that a rule refuses.
2. Its sums are `trusted`: nothing in them has overflowed, or cancelled beyond a few digits.
3. Its answer is not all NaN. That is how a block's solve marks a window that is nearly singular, or
   whose iteration fails its check (_blocks/conjugate.py). See `Job.answer`.

So only the direct way ever refuses a window, and it says why. It also takes those that plan.py
finds cheaper to estimate on their own.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.linalg import LinAlgError

from lwfast._blocks.block import SharedSums, Unshareable
from lwfast._blocks.row_block import RowBlock, TraceBlock
from lwfast._input.missing import Unestimable
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.sample_sums import SampleSums
from lwfast._rolling.history import History
from lwfast._rolling.schedule import Schedule
from lwfast._rules.targets import Target, loses_digits

#: Traces whose fourth powers and results are in range, by the size of the data's floats. The range
#: for float32 is wider than a single window's, because a block sums in float64.
SAFE_TRACE = {4: (1e-25, 1e32), 8: (1e-60, 1e120)}
#: Deviations of a standardised column at which its powers are in range, in either precision.
SAFE_SCALE = (1e-12, 1e12)
#: A distance is a difference of terms. Below this share of them, it has lost too many digits.
LEAST_DISTANCE = 1e-4
#: Rows are shifted by the core's mean, which is near the window's own only if the core holds this
#: share of the window's weight.
LEAST_CORE_SHARE = 1 / 32
#: Rank-one targets rest on the market's variance, which is mostly rounding below this share of the
#: trace.
LEAST_MARKET = 1e-6


@contextmanager
def attempt() -> Iterator[None]:
    """For shared work. Rows outside a window may hold anything, so NumPy's warnings are off."""
    with blas(), np.errstate(all="ignore"), suppress(Unshareable, Unestimable, LinAlgError):
        yield


def _within(values: Numbers, limits: tuple[float, float]) -> Numbers:
    return (limits[0] < values) & (values < limits[1])


def trusted(
    sums: SharedSums | SampleSums, history: History, schedule: Schedule, target: Target
) -> Array:
    """(k,), for the windows of `schedule`."""
    options = history.options
    rows = schedule.lengths
    if history.row_weights is not None:  # counted over the whole block, which errs on the safe side
        rows = rows - np.count_nonzero(history.row_weights[schedule.span] == 0)
    usable: Array = schedule.lengths >= schedule.min_periods
    usable &= rows >= (options.min_observations or 0)
    usable &= _within(sums.trace, SAFE_TRACE[history.values.itemsize])
    if schedule.intensities is not None:
        usable &= ~np.isnan(schedule.intensities)

    if isinstance(sums, SampleSums):
        usable &= np.logical_not(loses_digits(sums, target))
    elif options.intensity is None and not isinstance(sums, TraceBlock):
        usable &= np.isfinite(sums.fourth) & (target.distance > LEAST_DISTANCE * sums.cancelled)

    if options.standardize and isinstance(sums, SampleSums | RowBlock):
        scale = sums.stored.scale if isinstance(sums, SampleSums) else sums.deviations
        usable &= ((sums.ones == 0) | _within(scale, SAFE_SCALE)).all(axis=1)

    if isinstance(sums, RowBlock):
        usable &= sums.core_share > LEAST_CORE_SHARE
        if options.nan_policy != "omit_columns":  # the block has left out any column with a gap
            usable &= (sums.active == (True if sums.members is None else sums.members)).all(axis=1)
        if target.terms.loading is not None:
            usable &= sums.market_variance > LEAST_MARKET * sums.trace
    return usable
