"""What a caller may have to be warned of, for each window."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lwfast._lib.typing import Array

#: The share of a benchmark that may be in inactive columns without a warning.
MOST_INACTIVE = 0.05
#: Turnover beyond its limit counts from this much on. Less is rounding.
LEAST_EXTRA = 1e-10


class Remarks(NamedTuple):
    """Each is (k,), and is written as the windows are answered."""

    by_choice: Array  # 1 where a window trades more than it must
    extra_turnover: Array  # that the other limits force beyond the limit on it
    inactive_benchmark: Array  # the share of it that was spread over other columns

    @classmethod
    def for_windows(cls, k: int) -> "Remarks":
        return cls(*np.zeros((3, k)))

    def at(self, windows: slice) -> "Remarks":
        return Remarks(*(each[windows] for each in self))

    def messages(self, where: Callable[[int], str]) -> list[str | None]:
        """`where` gives the words that name a window, with a space before them."""
        found: list[str | None] = []
        forced = np.flatnonzero(self.extra_turnover > LEAST_EXTRA)
        for k in forced[:1].tolist():
            others = f" and in {len(forced) - 1} later windows" * (len(forced) > 1)
            found.append(
                f"the other limits force {self.extra_turnover[k]:.3g} more trading than Turnover "
                f"allows{where(k)}{others}, so the least that they force is traded"
            )
        for k in np.flatnonzero(self.inactive_benchmark > MOST_INACTIVE)[:1].tolist():
            found.append(
                f"{self.inactive_benchmark[k]:.1%} of the benchmark{where(k)} is in inactive "
                "columns, and is spread over its other columns in proportion"
            )
        return found
