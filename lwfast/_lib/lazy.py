"""Attributes computed on first use."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    Value = TypeVar("Value")

    def lazy(compute: Callable[[Any], Value]) -> Value:
        """To a type checker, it is an ordinary attribute."""
else:

    class lazy:
        """`cached_property` without its lock, which on Python 3.11 all instances share."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self.compute(instance)
            setattr(instance, self.name, value)
            return value
