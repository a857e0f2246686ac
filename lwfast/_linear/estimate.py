"""The estimates for a batch of windows, in factored form."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lwfast._input.missing import Unestimable
from lwfast._input.options import Options
from lwfast._kernels import assembly
from lwfast._kernels.product import cross_product
from lwfast._linear import targets
from lwfast._linear.coefficients import Rule, mix, threshold
from lwfast._linear.sample import Sample
from lwfast._memory import allocate
from lwfast._threads import product_guard
from lwfast._typing import Array

_SHARED = ("active", "centred", "pattern")


def unrepresentable(what: str, dtype: np.dtype) -> Unestimable:
    return Unestimable(f"{what} is too large or too small for {dtype}: rescale X")


def unscaled_variances(diagonal: Array, scale: Array, dtype: np.dtype) -> Array:
    """The diagonals (k, p) in the data's units. Raises if a matrix cannot be represented."""
    with np.errstate(over="ignore", under="ignore"):
        variances = diagonal * scale * scale
    largest, limits = variances.max(axis=1, initial=0), np.finfo(dtype)
    too_small = (largest < float(limits.tiny)) & diagonal.any(axis=1)
    if (too_small | (largest > float(limits.max))).any():
        raise unrepresentable("the covariance", dtype)
    return np.asarray(variances)


@dataclass(frozen=True)
class Estimate:
    """Each estimate is scale_i scale_j M_ij over the active columns, where

        M = keep S + weight loading loading' (times pattern, entry by entry) + diag(ridge).

    S is `scatter` or rows' rows. Every field but those in _SHARED has one entry a window.
    These fields are also the pickled form of a Shrinkage: see docs/contributing.md.
    """

    active: Array
    centred: bool
    pattern: Array | None
    scatter: Array | None
    rows: Array | None
    keep: Array
    weight: Array
    loading: Array
    ridge: Array
    diagonal: Array  # of M
    scale: Array
    location: Array
    n_samples: Array
    intensity: Array
    variant_scale: Array
    unit: Array  # the data was multiplied by this before the next two were measured
    mean_variance: Array
    distance: Array

    def __len__(self) -> int:
        return len(self.keep)

    def __getitem__(self, k: int) -> "Estimate":
        if len(self) == 1:
            return self
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _SHARED}
        return replace(self, **{name: a[k : k + 1] for name, a in own.items() if a is not None})

    @property
    def held(self) -> Array:
        held = self.rows if self.scatter is None else self.scatter
        assert held is not None
        return held

    @property
    def dtype(self) -> np.dtype:
        return self.held.dtype

    def variances(self) -> Array:
        return unscaled_variances(self.diagonal, self.scale, self.dtype)

    def assemble(self, out: Array, scale: Array, diagonal: Array) -> None:
        """Write scale_i scale_j M_ij, with this diagonal, over the active columns.

        `out` may be `scatter` itself, which spends this estimate.
        """
        if self.scatter is None:
            with product_guard(*self.held.shape[:0:-1]):
                cross_product(self.held.astype(out.dtype, copy=False), out)
        elif out is not self.scatter:
            with np.errstate(invalid="ignore"):  # below the diagonal lie arbitrary bits
                out[...] = self.scatter
        assembly.assemble(out, self.keep, self.weight, self.loading, self.pattern, scale, diagonal)

    def _write(self, out: Array, scale: Array, diagonal: Array) -> None:
        if self.active.all():
            self.assemble(out, scale, diagonal)
        elif not self.active.any():
            out[...] = np.nan
        else:
            p = diagonal.shape[1]
            small = allocate((len(self), p, p), out.dtype)
            self.assemble(small, scale, diagonal)
            assembly.embed(small, np.flatnonzero(self.active), out)

    def write_covariance(self, out: Array) -> None:
        self._write(out, self.scale, self.variances())

    def write_correlation(self, out: Array) -> None:
        self._write(out, targets.ratio(1, np.sqrt(self.diagonal)), np.ones_like(self.diagonal))
        np.clip(out, -1, 1, out=out)

    def paper_scalar(self, name: str) -> Array:
        """m, d2, b2, a2 or risk, as in Definitions 3 to 6 and Lemma 11."""
        d2 = self.distance / self.diagonal.shape[1]
        a2 = self.variant_scale * (1 - self.intensity) * d2
        value = {
            "m": self.variant_scale * self.mean_variance,
            "d2": d2,
            "b2": self.intensity * d2,
            "a2": a2,
            "risk": self.intensity * a2,
        }[name]
        exponent = (np.frexp(self.unit)[1] - 1) * (2 if name == "m" else 4)
        with np.errstate(over="ignore", under="ignore"):
            result = np.ldexp(value, -exponent)
        if (np.isinf(result) | ((result < np.finfo(np.float64).tiny) & (value > 0))).any():
            raise unrepresentable(name, result.dtype)
        return result


def no_estimate(p: int, dtype: np.dtype) -> Estimate:
    """Stands for a window that could not be estimated: no column is active, and all is NaN."""
    values: dict[str, Any] = {field.name: np.full(1, np.nan) for field in fields(Estimate)}
    values |= dict.fromkeys(("loading", "ridge", "diagonal", "scale", "location"), np.empty((1, 0)))
    values |= {"active": np.zeros(p, dtype=bool), "centred": False, "pattern": None, "rows": None}
    values |= {"scatter": np.empty((1, 0, 0), dtype), "n_samples": np.zeros(1, int)}
    return Estimate(**values)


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
    k, p = sample.scale.shape
    active = np.ones(p, dtype=bool) if active is None else active
    target = options.target
    if not isinstance(target, str) and not active.all():
        target = target[np.ix_(active, active)]

    shape = targets.shape_of(target, sample, sample.variances)
    terms = targets.terms_of(target, sample, shape, rule)
    if options.intensity is None:
        intensity = threshold(*terms, sample.eps)
    else:
        intensity = np.full(k, float(options.intensity))

    variances, added = sample.variances, np.zeros(1)
    if restored is not None:
        added = targets.ratio(restored, sample.scale) ** 2
        variances = variances + added
        shape = targets.shape_of(target, sample, variances)

    keep, pull = mix(rule, intensity)
    rank_one = shape.weight[:, None] * shape.loading**2
    if shape.pattern is not None:
        rank_one = rank_one * shape.pattern.diagonal()
    return Estimate(
        active=active,
        centred=bool(options.assume_centered),
        pattern=shape.pattern,
        scatter=sample.scatter,
        rows=sample.rows,
        keep=keep,
        weight=pull * shape.weight,
        loading=shape.loading,
        ridge=keep[:, None] * added + pull[:, None] * (shape.diagonal - rank_one),
        diagonal=keep[:, None] * variances + pull[:, None] * shape.diagonal,
        scale=sample.scale,
        location=sample.location,
        n_samples=np.full(k, n_samples),
        intensity=intensity,
        variant_scale=np.full(k, rule.scale),
        unit=sample.sums[:, 0],
        mean_variance=variances.sum(axis=1) / p,
        distance=terms.distance,
    )
