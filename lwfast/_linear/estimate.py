"""The estimates for a batch of windows, in factored form."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from lwfast._input.missing import Unestimable
from lwfast._input.options import Options
from lwfast._kernels import assembly
from lwfast._kernels.product import cross_product
from lwfast._lazy import lazy
from lwfast._linear import targets
from lwfast._linear.coefficients import Rule, mix, threshold
from lwfast._linear.numbers import anywhere, as_array, column, ratio
from lwfast._linear.sample import Sample
from lwfast._memory import allocate
from lwfast._threads import product_guard
from lwfast._typing import Array, Numbers

_SHARED = ("active", "pattern")


def unrepresentable(what: str, dtype: np.dtype) -> Unestimable:
    return Unestimable(f"{what} is too large or too small for {dtype}: rescale X")


def unscaled_variances(diagonal: Array, scale: Array, dtype: np.dtype) -> Array:
    """The diagonals (k, p) in the data's units. Raises if a matrix cannot be represented."""
    variances, representable = assembly.unscale(diagonal, scale, dtype.itemsize)
    if not representable:
        raise unrepresentable("the covariance", dtype)
    return variances


@dataclass
class Estimate:
    """Each estimate is scale_i scale_j M_ij over the active columns, where

        M = keep S + weight loading loading' (times pattern, entry by entry) + diag(ridge).

    S is `scatter` or rows' rows. Every array but those in _SHARED has one entry a window.
    These fields are also the pickled form of a Shrinkage: see docs/contributing.md.
    """

    active: Array
    centred: bool
    n_samples: int
    variant_scale: float
    scatter: Array | None
    rows: Array | None
    variances: Array  # of S, with `restored`
    restored: Numbers
    target_diagonal: Array
    target_weight: Numbers
    loading: Array
    pattern: Array | None
    intensity: Numbers
    best_intensity: Numbers  # the estimated one, even if another was given
    distance: Numbers
    unit: Numbers  # the data was multiplied by this, unless it was standardised
    scale: Array
    location: Array

    def __post_init__(self) -> None:
        self.held: Array = self.rows if self.scatter is None else self.scatter  # type: ignore[assignment]
        self.dtype = self.held.dtype
        self.keep, self.pull = mix(self.variant_scale, self.intensity)
        self.weight = self.pull * self.target_weight

    def __len__(self) -> int:
        return len(self.held)

    def __getitem__(self, k: int) -> "Estimate":
        if len(self) == 1:
            return self
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _SHARED}
        arrays = {name: value for name, value in own.items() if isinstance(value, np.ndarray)}
        one: dict[str, Any] = {
            name: a[k : k + 1] if a.ndim > 1 else a[k].item() for name, a in arrays.items()
        }
        return replace(self, **one)

    @lazy
    def diagonal(self) -> Array:
        """Of M."""
        return np.asarray(
            column(self.keep) * self.variances + column(self.pull) * self.target_diagonal
        )

    @lazy
    def ridge(self) -> Array:
        rank_one = column(self.target_weight) * self.loading * self.loading
        if self.pattern is not None:
            rank_one *= self.pattern.diagonal()
        own = self.target_diagonal - rank_one
        return np.asarray(column(self.keep) * self.restored + column(self.pull) * own)

    def unscaled_diagonal(self) -> Array:
        return unscaled_variances(self.diagonal, self.scale, self.dtype)

    def assemble(self, out: Array, scale: Array, diagonal: Array) -> None:
        """Write scale_i scale_j M_ij, with this diagonal, over the active columns.

        `out` may be `scatter` itself, which spends this estimate.
        """
        if self.scatter is None:
            with product_guard(*self.held.shape[:0:-1]):
                cross_product(self.held.astype(out.dtype, copy=False), out)
        elif not np.may_share_memory(out, self.scatter):
            with np.errstate(invalid="ignore"):  # below the diagonal lie arbitrary bits
                out[...] = self.scatter
        keep, weight = as_array(self.keep, len(out)), as_array(self.weight, len(out))
        assembly.assemble(out, keep, weight, self.loading, self.pattern, scale, diagonal)

    def _write(self, out: Array, scale: Array, diagonal: Array) -> None:
        if self.scale.shape[1] == len(self.active):
            self.assemble(out, scale, diagonal)
        elif not self.active.any():
            out[...] = np.nan
        else:
            p = diagonal.shape[1]
            small = allocate((len(self), p, p), out.dtype)
            self.assemble(small, scale, diagonal)
            assembly.embed(small, np.flatnonzero(self.active), out)

    def write_covariance(self, out: Array) -> None:
        self._write(out, self.scale, self.unscaled_diagonal())

    def write_correlation(self, out: Array) -> None:
        self._write(out, ratio(1, np.sqrt(self.diagonal)), np.ones_like(self.diagonal))
        np.clip(out, -1, 1, out=out)

    def paper_scalar(self, name: str) -> Numbers:
        """m, d2, b2, a2 or risk, as in Definitions 3 to 6 and Lemma 11."""
        p = self.scale.shape[1] or np.nan
        d2 = self.distance / p
        best, used = self.best_intensity, self.intensity
        value = {
            "m": self.variant_scale * self.variances.sum(axis=1) / p,
            "d2": d2,
            "b2": best * d2,
            "a2": self.variant_scale * (1 - best) * d2,
            "risk": self.variant_scale * ((1 - used) ** 2 * best + used**2 * (1 - best)) * d2,
        }[name]
        exponent = (np.frexp(self.unit)[1] - 1) * (2 if name == "m" else 4)
        with np.errstate(over="ignore", under="ignore"):
            result = np.ldexp(value, -exponent)
        if np.any(np.isinf(result) | ((result < np.finfo(np.float64).tiny) & (value > 0))):
            raise unrepresentable(name, result.dtype)
        return result


def no_estimate(p: int, dtype: np.dtype) -> Estimate:
    """Stands for a window that could not be estimated: no column is active, and all is NaN."""
    values: dict[str, Any] = {field.name: np.nan for field in fields(Estimate)}
    for name in ("variances", "target_diagonal", "loading", "scale", "location"):
        values[name] = np.empty((1, 0))
    values |= {"active": np.zeros(p, dtype=bool), "centred": False, "n_samples": 0}
    values |= {"scatter": np.empty((1, 0, 0), dtype), "rows": None, "pattern": None}
    return Estimate(**values)


def is_delicate(sample: Sample, estimate: Estimate, options: Options) -> bool:
    """Whether S is so near a target with a rank-one part that the intensity, a ratio of small
    differences, has lost three digits or more."""
    return options.target_name in targets.RANK_ONE and anywhere(
        estimate.distance < 1e-3 * sample.off_norm
    )


@lru_cache(maxsize=8)
def _all_active(p: int) -> Array:
    return np.broadcast_to(True, p)


def shrink_sample(
    sample: Sample,
    rule: Rule,
    options: Options,
    n_samples: int,
    active: Array | None = None,
    restored: Array | None = None,
) -> Estimate:
    """Apply the variant's rule and the target.

    `restored` is the standard deviation that imputation left out of each column. It joins the
    diagonal of S and the target once the intensity has been chosen.
    """
    target = options.target
    if active is None:
        active = _all_active(sample.p)
    elif not isinstance(target, str):
        target = target[np.ix_(active, active)]

    variances, added = sample.variances, 0.0
    shape, terms_for = targets.make_target(target, sample, variances)
    terms = terms_for(rule)
    best = threshold(*terms, sample.eps)
    if restored is not None:
        added = ratio(restored, sample.scale) ** 2
        variances = variances + added
        shape = targets.make_target(target, sample, variances)[0]
    return Estimate(
        active=active,
        centred=bool(options.assume_centered),
        n_samples=n_samples,
        variant_scale=rule.scale,
        scatter=sample.scatter,
        rows=sample.rows,
        variances=variances,
        restored=added,
        target_diagonal=shape.diagonal,
        target_weight=shape.weight,
        loading=shape.loading,
        pattern=shape.pattern,
        intensity=best if options.intensity is None else float(options.intensity),
        best_intensity=best,
        distance=terms.distance,
        unit=sample.unit,
        scale=sample.scale,
        location=sample.location,
    )
