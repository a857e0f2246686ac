"""What all saved objects share. docs/contributing.md says how a format changes."""

import sys
from dataclasses import fields
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

#: Before format 3, a pickle of a backtest named these classes where they then were.
MOVED = {
    ("lwfast._windows.rolling", "Rolling"): "lwfast._rolling.rolling",
    ("lwfast._windows.rolling", "rolling"): "lwfast._rolling.rolling",
    ("lwfast._windows.history", "History"): "lwfast._rolling.history",
    ("lwfast._windows.schedule", "Schedule"): "lwfast._rolling.schedule",
    ("lwfast._distributed.history", "LazyRolling"): "lwfast.dask",
}


def fields_of(record: Any) -> dict[str, Any]:
    """A dataclass as plain data."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def renamed(state: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if name == old else name: value for name, value in state.items()}


def check_format(state: dict[str, Any], known: int, kind: str) -> None:
    if state["format"] > known:
        raise ValueError(
            f"this {kind} was saved in format {state['format']}, and this lwfast reads formats up "
            f"to {known}: upgrade lwfast"
        )


def _moved_class(former: str, name: str) -> Any:
    if (former, name) not in MOVED:
        raise AttributeError(f"module {former!r} has no attribute {name!r}")
    return getattr(import_module(MOVED[former, name]), name)


def add_former_modules() -> None:
    """Let pickle find the classes that have MOVED."""
    sys.modules["lwfast._windows"] = ModuleType("lwfast._windows")
    for former, _ in MOVED:
        module = sys.modules[former] = ModuleType(former)
        vars(module)["__getattr__"] = partial(_moved_class, former)
