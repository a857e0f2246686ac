"""Refusing what a later lwfast saved. docs/contributing.md says how a format changes."""

from typing import Any


def check_format(state: dict[str, Any], known: int, kind: str) -> None:
    if state["format"] > known:
        raise ValueError(
            f"this {kind} was saved in format {state['format']}, and this lwfast reads formats up "
            f"to {known}: upgrade lwfast"
        )
