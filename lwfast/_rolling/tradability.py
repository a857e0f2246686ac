"""Each column's standing on the dates of a backtest, as it was known on each."""

from threading import get_ident
from typing import NamedTuple

import numpy as np

from lwfast._input.mistakes import STALE_ROWS
from lwfast._input.row_order import rows_long_ago
from lwfast._kernels.portfolio.prices import find_standing, quotes_after
from lwfast._kernels.screens import find_stale
from lwfast._lib.typing import Array
from lwfast._problem.standing import OUTSIDER
from lwfast._rolling.history import History
from lwfast._rolling.schedule import Schedule

#: A column has gone quiet after more than so many days without a price, however few rows they are.
QUIET_DAYS = 31
#: About so many flags are found at a time, so that their memory does not grow with the history.
FLAGS_AT_ONCE = 1 << 20


class _Found(NamedTuple):
    """The flags of the windows from `first` on, and what was known before `row`, where their search
    began."""

    first: int
    flags: Array
    row: int
    quotes: Array | None


class Standing:
    """The flags of _problem/standing.py. It is fastest if each thread asks in order of time."""

    def __init__(self, history: History, schedule: Schedule) -> None:
        self.history = history
        self.schedule = schedule
        self.latest: dict[int, _Found] = {}  # by thread

    def of(self, windows: slice) -> Array:
        """(k, p), for consecutive windows. It must not be changed."""
        start, stop, _ = windows.indices(len(self.schedule))
        for found in list(self.latest.values()):
            if found.first <= start and stop <= found.first + len(found.flags):
                break
        else:
            count = max(FLAGS_AT_ONCE // self.history.returns.shape[1], 1)
            first = start - start % count
            found = self._find(first, max(first + count, stop))
        self.latest[get_ident()] = found
        return found.flags[start - found.first : stop - found.first]

    def _resume(self, row: int) -> tuple[int, Array | None]:
        """A row to search from, no later than this one, and what is known before it."""
        earlier = [found for found in list(self.latest.values()) if found.row <= row]
        if not earlier:
            return 0, self.history.earlier_quotes
        last = max(earlier, key=lambda found: found.row)
        if last.row == row:
            return row, last.quotes
        return row, quotes_after(self.history.returns[last.row : row], last.quotes)

    def _find(self, first: int, stop: int) -> _Found:
        history, schedule = self.history, self.schedule[first:stop]
        assert schedule.before is not None
        order = np.argsort(schedule.stops, kind="stable")
        ends = np.asarray(schedule.stops[order] - 1, np.intp)
        before = np.asarray(schedule.before[order], np.intp)
        row, quotes = self._resume(int(ends[0]) if len(ends) else 0)
        long_ago = rows_long_ago(history.labels.index, ends, QUIET_DAYS)
        never = np.full(len(ends), np.iinfo(np.intp).min, np.intp)
        long_ago = never if long_ago is None else long_ago - row
        flags = find_standing(history.returns[row:], ends - row, before - row, long_ago, quotes)
        if (np.diff(order) < 0).any():
            flags = flags[order.argsort()]
        members = history.members(schedule)
        if members is not None and not members.all():
            flags |= ~members * OUTSIDER
        if not flags.any():
            flags = np.broadcast_to(np.uint8(0), flags.shape)
        return _Found(first, flags, row, quotes)


def taken_for_cash(
    returns: Array, schedule: Schedule, chosen: Array
) -> tuple[int, list[int]] | None:
    """The first window in which some `chosen` columns (k, p) have stopped moving, and those."""
    stops = np.where(schedule.lengths >= STALE_ROWS, schedule.stops, 0)
    return find_stale(returns, STALE_ROWS, stops, chosen, STALE_ROWS // 2)
