"""A backtest as built-in types, arrays and labels: what `Rolling` and its Dask twin pickle."""

from typing import Any

from lwfast._input.labels import UNLABELLED, Labels
from lwfast._input.options import Options
from lwfast._lib.saved import check_format, fields_of
from lwfast._rolling.history import History
from lwfast._rolling.schedule import Schedule

FORMAT = 3


def to_state(history: History, schedule: Schedule, progress: bool = False) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "values": history.values,
        "labels": fields_of(history.labels),
        "options": fields_of(history.options),
        "row_weights": history.row_weights,
        "schedule": fields_of(schedule),
        "progress": progress,
    }


def _from_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 were the object's attributes. Fields added since then take their defaults."""
    if "_history" in old:
        return to_state(old["_history"], old["_schedule"], old["_progress"])
    history = History(old["_X"], UNLABELLED, old["_options"], old["_row_weights"])
    return to_state(history, old["_schedule"])


def from_state(state: dict[str, Any]) -> tuple[History, Schedule, bool]:
    if "format" not in state:
        state = _from_attributes(state)
    check_format(state, FORMAT, "Rolling")
    labels, options = Labels(**state["labels"]), Options(**state["options"])
    history = History(state["values"], labels, options, state["row_weights"])
    return history, Schedule(**state["schedule"]), state["progress"]
