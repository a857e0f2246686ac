"""An Estimate as built-in types and arrays: what a Shrinkage pickles. It names no private class."""

from dataclasses import fields
from typing import Any

import numpy as np

from lwfast._linear.estimate import Estimate, blend_with
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import column
from lwfast._moments.stored import Stored

_NUMBERS = ("variant_scale", "intensity", "best_intensity", "distance")


def to_state(estimate: Estimate) -> dict[str, Any]:
    assert isinstance(estimate.sums, Stored)
    sums = estimate.sums.fields()
    if sums["scatter"] is not None:  # the rest is uninitialised memory
        sums["scatter"] = np.triu(sums["scatter"])
    blend = {field.name: getattr(estimate.blend, field.name) for field in fields(Blend)}
    return {"sums": sums, "blend": blend} | {name: getattr(estimate, name) for name in _NUMBERS}


def from_state(state: dict[str, Any]) -> Estimate:
    numbers = {name: state[name] for name in _NUMBERS}
    return Estimate(Stored.from_fields(state["sums"]), Blend(**state["blend"]), **numbers)


def from_format_1(old: dict[str, Any]) -> Estimate:
    """Format 1 kept the target's whole diagonal, and imputation's variances apart from S."""
    weight, loading, pattern = (
        old["target_weight"],
        np.array(old["loading"], order="C"),
        old["pattern"],
    )
    rest = Blend(0.0, 0.0, weight, loading, pattern).diagonal(0 * old["variances"])
    shape = Blend(0.0, old["target_diagonal"] - rest, weight, loading, pattern)
    blend = blend_with(shape, old["variant_scale"], old["intensity"])
    blend.ridge = blend.ridge + column(blend.alpha) * old["restored"]
    trace = old["variances"].sum(axis=1)
    sums = {name: old[name] for name in ("scatter", "rows", "n_samples", "location")}
    sums |= {
        "columns": None if old["active"].all() else old["active"],
        "rank": old["n_samples"] - (not old["centred"]),
        "rescaled": True,
        "scale": np.array(old["scale"], order="C"),
        "prescale": old["unit"],
        "trace": trace if len(trace) > 1 else trace.item(),
    }
    return Estimate(Stored.from_fields(sums), blend, **{name: old[name] for name in _NUMBERS})


def no_estimate(p: int, dtype: np.dtype) -> Estimate:
    """Stands for a window that could not be estimated: no column is active, and all is NaN."""
    sums = {"columns": np.zeros(p, dtype=bool), "n_samples": 0, "rank": 0, "rescaled": False}
    sums |= {"scatter": np.empty((1, 0, 0), dtype), "rows": None, "trace": np.nan, "prescale": 1.0}
    sums |= {"scale": np.empty((1, 0)), "location": np.empty((1, 0))}
    return Estimate(Stored.from_fields(sums), Blend(np.nan, np.nan), np.nan, np.nan, np.nan, np.nan)
