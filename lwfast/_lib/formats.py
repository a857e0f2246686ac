"""What all saved objects share. docs/contributing.md says how a format changes."""

from dataclasses import fields
from typing import Any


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
