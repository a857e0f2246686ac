"""The History of a model, which shrinks transformed rows z and then rescales each estimate.

docs/contributing.md says how to add one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from lwfast._blocks.row_block import RowBlock, TraceBlock
from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._estimate.estimate import Estimate
from lwfast._estimate.rescaling import Rescaling, rescale
from lwfast._fit.complete import Fitted
from lwfast._fit.shrinkage import Shrinkage, make_shrinkage
from lwfast._fit.window_stack import WindowStack
from lwfast._input.options import Options
from lwfast._lib.typing import Array
from lwfast._rolling.history import History
from lwfast._rolling.schedule import Schedule


@dataclass(slots=True)
class ModelWindow(WindowStack):
    """One window of z."""

    returns: Array  # (1, n, p): the same rows of X
    finish: Callable[[Estimate], Any]

    def fit(self, out: Array | None = None) -> list[Fitted]:
        ((estimate, sample),) = WindowStack.fit(self, out)
        return [(self.finish(estimate), sample)]

    def _bad_value(self, estimate: DirectEstimate) -> str | None:
        """z is not the caller's data. A model searches X itself, if it should."""
        return None

    def shrinkage(self) -> tuple[Shrinkage, str | None]:
        ((estimate, _),) = self.fit()
        return make_shrinkage([estimate], self.options.variant, self.returns), None


@dataclass(frozen=True, kw_only=True)
class Model(History):
    """Its `values` are z. A subclass gives `rescaling` and `saved`."""

    needs_rows_in_blocks: ClassVar[bool] = True
    why_no_held_out: ClassVar[str | None] = "a model, whose rows are not exchangeable"

    X: Array

    def __post_init__(self) -> None:
        if self.options.target_name != "identity" or self.options.standardize:
            raise ValueError("a model shrinks its rows to the identity, without standardize")

    def rescaling(self, estimate: Estimate, schedule: Schedule) -> Rescaling:
        """For one window or a block, given the estimate of their z."""
        raise NotImplementedError

    def saved(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def returns(self) -> Array:
        return self.X

    def finish(self, estimate: Estimate, schedule: Schedule) -> Estimate:
        return rescale(estimate, self.rescaling(estimate, schedule))

    def stacks(self, schedule: Schedule, one_each: bool = False) -> Iterator[slice]:
        return super().stacks(schedule, one_each=True)

    def windows(self, stack: Schedule) -> WindowStack:
        of_z = super().windows(stack)
        finish = partial(self.finish, schedule=stack)
        return ModelWindow(of_z.values, of_z.options, of_z.names, self.X[None, stack.span], finish)

    def row_block(self, options: Options, *rows: Any) -> RowBlock:
        if options.intensity is None:
            return super().row_block(options, *rows)
        return TraceBlock(options, *rows)
