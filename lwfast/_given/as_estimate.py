"""A given risk model as the estimate of one window, and as that of a block of windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any, cast

import numpy as np
from numpy.linalg import LinAlgError

from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._estimate.estimate import Estimate
from lwfast._estimate.factorisation import Factorisation
from lwfast._given.entries import read_entries
from lwfast._given.risk_model import RiskModel, risk_model
from lwfast._input.labels import Labels, Names, is_instance
from lwfast._input.missing import Unestimable
from lwfast._kernels.portfolio.quadratic import Dense
from lwfast._lib.typing import Array, Data
from lwfast._moments.blend import Blend
from lwfast._moments.forms import Form, factored
from lwfast._moments.protocols import Covariances
from lwfast._moments.spans import Spans
from lwfast._moments.stored_covariance import SCALE, StoredCovariance
from lwfast._rules.choice import Choice

#: The names of the arguments, and the number of axes that each has on one date.
DENSE = {"covariance": 2}
FACTORS = {"exposures": 2, "factor_covariance": 2, "specific_variance": 1}


@dataclass(slots=True)
class GivenEstimate(DirectEstimate):
    def solver(self, k: int) -> Factorisation:
        """An estimate's advice, to shrink more, does not apply."""
        try:
            return DirectEstimate.solver(self, k)
        except LinAlgError:
            variances = self.blend.diagonal(self.sums.variances)[0]
            what = "some combination of the columns"
            if not variances.all():
                what = self.column_name(int(variances.argmin()))
            raise LinAlgError(
                f"the risk model is singular: {what} has no variance. Pass finite bounds, or leave "
                "out such columns; for one column of cash, use mean_variance with a budget"
            ) from None

    def usual_moves(self) -> Array:
        return self.expand(np.sqrt(self.blend.diagonal(self.sums.variances)), nan)


def one_window(model: RiskModel, active: Array, labels: Labels) -> GivenEstimate:
    """Over the `active` assets, which the model must have."""
    if not active.any():
        raise Unestimable("no column is active: the risk model has a variance for no member")
    scatter = rows = None
    ridge: Any = 0.0
    if model.matrix is not None:
        scatter = model.matrix[np.ix_(active, active)][None]
        rank = scatter.shape[1]
    else:
        assert model.specific is not None
        rows = np.ascontiguousarray(model.roots[active].T)[None]
        ridge = model.specific[active][None]
        rank = rows.shape[1]
    by_column = np.zeros((1, 3, np.count_nonzero(active)))
    by_column[:, SCALE] = 1
    columns = None if active.all() else active
    sums = StoredCovariance(scatter, rows, by_column, columns, rank, rank, nan, 1.0, False)
    return GivenEstimate(sums, Blend(1.0, ridge), Choice(nan, nan, nan, nan), Names(labels))


def read_one_window(kinds: dict[str, int], arguments: Sequence[Data]) -> GivenEstimate:
    """The assets are the rows of the first argument."""
    first = arguments[0]
    assets = first.index if is_instance(first, "pandas", "DataFrame") else None
    entries = []
    for (name, ndim), data in zip(kinds.items(), arguments, strict=True):
        given = read_entries(data, name, ndim, assets if ndim == 1 else None)
        if given.is_dated:
            raise ValueError(
                f"{name} has a value for each date: pass one of them, as by .loc[date], or use "
                "the same method of lwfast.Rolling"
            )
        entries.append(given.entry(0))
    library = "pandas" if assets is not None else None
    if kinds is DENSE and is_instance(first, "polars", "DataFrame"):
        library = "polars"
    names = entries[0].columns if kinds is DENSE else entries[0].index
    if names is None and kinds is FACTORS and is_instance(arguments[2], "pandas", "Series"):
        library, names = "pandas", entries[2].index
    labels = Labels(library, None, names)
    p = entries[0].values.shape[kinds is DENSE]
    model, _ = risk_model(entries, labels, p, checks=True)
    return one_window(model, model.active, labels)


class ModelBlock:
    """As much of Covariances as the solver needs, for windows that each have one of some models.
    Dense models come one to a block."""

    variances: Array  # less the ridge

    def __init__(self, models: list[RiskModel], which: Array, active: Array) -> None:
        self.models = models
        self.which = which
        used = active.any(axis=0)
        self.used = slice(None) if used.all() else used
        self.columns = None if used.all() else used
        self.ones = active[:, self.used].astype(np.float64, order="C")
        self.inactive = None if self.ones.all() else self.ones == 0
        self.k, self.p = self.ones.shape
        self.dtype = np.dtype(np.float64)
        self.diagonals = self.each([model.variances for model in models])

    def each(self, vectors: list[Any]) -> Array:
        """(k, p), from a vector over all assets for each model."""
        return np.ascontiguousarray(np.array(vectors)[:, self.used][self.which] * self.ones)

    def solve(self, blend: Blend, sides: Array) -> Array:
        """The direct way keeps its factor from one window to the next, so it is left to that."""
        return np.full(sides.shape, nan)

    def solve_over(self, blend: Blend, sides: Array, columns: Array) -> Array:
        return self.solve(blend, sides)

    def forms(self, blend: Blend, mostly_free: bool) -> Iterator[Form]:
        whole, full = slice(0, self.k), blend.scaled(self.k, self.p, None)
        matrix = self.models[0].matrix
        if matrix is not None:
            own = matrix if self.columns is None else matrix[np.ix_(self.columns, self.columns)]
            matrices = np.broadcast_to(np.ascontiguousarray(own), (self.k, self.p, self.p))
            yield Form(whole, Dense(self.diagonals, matrices, full.ridge), self.diagonals, full)
            return
        roots = [model.roots[self.used] for model in self.models]
        ranks = np.array([each.shape[1] for each in roots], np.intp)
        by_column = np.zeros((len(roots), self.p, ranks.max()))
        for sheet, each in zip(by_column, roots, strict=True):
            sheet[:, : each.shape[1]] = each
        spans = Spans(np.zeros(self.k, np.intp), ranks[self.which])
        rows = by_column.swapaxes(1, 2), np.zeros(ranks.max()), spans, np.zeros(self.ones.shape)
        quadratic = factored(*rows, full, self.diagonals, sheet=self.which)
        yield Form(whole, quadratic, self.diagonals, full)


def block_of_windows(
    models: list[RiskModel], which: Array, active: Array, share: float
) -> Estimate:
    """`which` (k,) gives each window's model. `share` is a dense one's proven ridge."""
    block = ModelBlock(models, which, active)
    is_dense = models[0].matrix is not None
    ridge = share * block.diagonals if is_dense else block.each([x.specific for x in models])
    block.variances = block.diagonals - ridge
    choice = Choice(nan, nan, nan, nan, usable=active.any(axis=1))
    return Estimate(cast(Covariances, block), Blend(np.where(choice.usable, 1, nan), ridge), choice)
