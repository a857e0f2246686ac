"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def needs(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import into the command that mends it."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{feature} needs a package that could not be imported ({error}). Install it with "
            f'`pip install "lwfast[{extra}]"`, or in a clone with `pip install ".[{extra}]"`'
        ) from error


def import_tqdm() -> Any:
    with needs("progress", "progress=True"):
        from tqdm.auto import tqdm
    return tqdm
