"""How many rows a variant needs, and the arguments that count them."""

from typing import Any

from lwfast._input.missing import Unestimable
from lwfast._input.options import UNBIASED, Options, is_integer, read_count
from lwfast._lib.typing import Numbers


def fewest_rows(options: Options) -> int:
    return 4 if options.variant in UNBIASED and not options.assume_centered else 2


def fewer_rows_advice(n: Numbers, options: Options) -> str:
    """For too few rows, the variant that would take them, if there is one."""
    if not (is_integer(n) and 2 <= n < fewest_rows(options)):
        return ""
    condition = ", without weights" if options.is_weighted else ""
    return f". variant='s' takes {n} rows{condition}"


def check_rows(n: int, options: Options) -> None:
    needed = fewest_rows(options)
    if n < needed:
        raise Unestimable(
            f"variant {options.variant!r} needs at least {needed} usable rows, got {n}"
            + fewer_rows_advice(n, options)
        )


def read_window(window: Any, min_periods: Any, options: Options) -> tuple[int | None, int | None]:
    fewest = fewest_rows(options)

    def rows(name: str, value: Any) -> int | None:
        try:
            return None if value is None else read_count(name, value, fewest)
        except ValueError as error:
            raise ValueError(f"{error}{fewer_rows_advice(value, options)}") from None

    window = rows("window", window)
    min_periods = rows("min_periods", min_periods)
    if window and min_periods and min_periods > window:
        raise ValueError(f"min_periods ({min_periods}) must not exceed window ({window})")
    return window, min_periods
