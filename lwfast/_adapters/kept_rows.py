"""What an estimator keeps of its rows, so that `partial_fit` can carry on from `fit`."""

from copy import copy
from typing import Any, NamedTuple

from lwfast._lib.typing import Array, Data
from lwfast._online.online import Online

#: `fit` copies this many values of tall data, which is quicker than to summarise them.
COPIED_VALUES = 1 << 22


def _is_tall(X: Data) -> bool:
    """Whether the moments of X take less room than its rows."""
    return bool(X.shape[0] > 2 * X.shape[1])


def is_worth_summarising(X: Data) -> bool:
    return _is_tall(X) and X.shape[0] * X.shape[1] > COPIED_VALUES


class KeptRows(NamedTuple):
    """It is never changed. A pickle has each field, with an underscore before its name."""

    stream: Online | None = None  # if the options allow one
    #: The rows and weights of the last fit, until the stream has taken them. With no stream, a
    #: frame of no rows, for its labels.
    pending: tuple[Data, Array | None] | None = None
    members: Array | None = None  # the last call's universe, as a mask
    has_hidden: bool | None = None  # whether skfolio's `active_mask` has made a value missing

    @property
    def columns(self) -> Any:
        """The labels that the columns have had since the first rows, or None."""
        if self.pending is not None:
            return getattr(self.pending[0], "columns", None)
        return None if self.stream is None else self.stream._labels.columns

    def _caught_up(self) -> Online:
        assert self.stream is not None
        stream = copy(self.stream)
        return stream if self.pending is None else stream._add(*self.pending, self.members, None)

    def plus(self, X: Data, weights: Data | None, members: Array | None) -> "KeptRows":
        stream = self._caught_up()
        stream._add(X, weights, members, ordered=stream._options.halflife is not None)
        return self._replace(stream=stream, pending=None, members=members)

    def saved(self) -> dict[str, Any]:
        kept = self
        if self.pending is not None and _is_tall(self.pending[0]):
            kept = self._replace(stream=self._caught_up(), pending=None)
        return {f"_{name}": value for name, value in kept._asdict().items()}
