"""What `Rolling` and its Dask twin share: their windows, and how they are saved."""

import operator
from typing import Any

from lwfast._input.labels import UNLABELLED, Labels
from lwfast._input.options import Options
from lwfast._lib.saved import check_format, fields_of
from lwfast._lib.typing import Array
from lwfast._rolling.history import History
from lwfast._rolling.refit import Refit
from lwfast._rolling.schedule import Schedule

FORMAT = 3


def _from_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 were the object's attributes. Fields added since then take their defaults."""
    history = old.get("_history") or History(
        old["_X"], UNLABELLED, old["_options"], old["_row_weights"]
    )
    return Backtest(history, old["_schedule"], None, old.get("_progress", False)).__getstate__()


class Backtest:
    def __init__(
        self, history: History, schedule: Schedule, refit: Refit | None, progress: bool = False
    ) -> None:
        self._history, self._schedule = history, schedule
        self._refit, self._progress = refit, progress
        self._p, self._dtype = history.values.shape[1], history.values.dtype

    @property
    def ends(self) -> Array:
        """The position of each window's last row."""
        return self._schedule.stops - 1

    def __len__(self) -> int:
        return len(self._schedule)

    def _position(self, k: int) -> int:
        if not -len(self) <= (k := operator.index(k)) < len(self):
            raise IndexError(f"there is no window {k}: there are {len(self)}")
        return k % len(self)

    def __getstate__(self) -> dict[str, Any]:
        """Built-in types, arrays and labels alone: a pickle names no private class."""
        history, refit = self._history, self._refit
        return fields_of(history) | {
            "format": FORMAT,
            "labels": fields_of(history.labels),
            "options": fields_of(history.options),
            "schedule": fields_of(self._schedule),
            "refit": refit and (fields_of(refit.schedule), refit.due),
            "progress": self._progress,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "format" in state else _from_attributes(state)
        check_format(state, FORMAT, "Rolling")
        labels, options = Labels(**state["labels"]), Options(**state["options"])
        history = History(state["values"], labels, options, state["row_weights"])
        refit = state["refit"] and Refit(Schedule(**state["refit"][0]), state["refit"][1])
        Backtest.__init__(self, history, Schedule(**state["schedule"]), refit, state["progress"])
