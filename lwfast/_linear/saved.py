"""An estimate as built-in types and arrays: what a Shrinkage pickles. It names no private class."""

from typing import Any

import numpy as np

from lwfast._input.labels import Names
from lwfast._lib.saved import fields_of
from lwfast._linear.choice import Choice
from lwfast._linear.stored_estimate import StoredEstimate
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import column
from lwfast._moments.stored import Stored

_CHOICE = ("variant_scale", "intensity", "best_intensity", "distance")
_SUMS = ("scatter", "rows", "columns", "n_samples", "rank", "trace", "prescale", "rescaled")


def to_state(estimate: StoredEstimate) -> dict[str, Any]:
    sums = {
        name: getattr(estimate.sums, name) for name in (*_SUMS, "location", "scale", "kept_gram")
    }
    if sums["scatter"] is not None:  # the rest is uninitialised memory
        sums["scatter"] = np.triu(sums["scatter"])
    choice = {name: getattr(estimate.choice, name) for name in _CHOICE}
    return {"sums": sums, "blend": fields_of(estimate.blend)} | choice


def from_state(state: dict[str, Any], names: Names) -> StoredEstimate:
    saved = state["sums"]
    by_column = np.stack([saved["location"], 0 * saved["scale"], saved["scale"]], axis=1)
    fields = {name: saved[name] for name in _SUMS}
    sums = Stored(by_column=by_column, kept_gram=saved.get("kept_gram"), **fields)
    choice = Choice(*(state[name] for name in _CHOICE))
    return StoredEstimate(sums, Blend(**state["blend"]), choice, names)


def from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept the target's whole diagonal, and imputation's variances apart from S."""
    rank_one = old["target_weight"], np.array(old["loading"], order="C"), old["pattern"]
    ridge = old["target_diagonal"] - Blend(0.0, 0.0, *rank_one).diagonal(0 * old["variances"])
    blend = Choice(*(old[name] for name in _CHOICE)).blend(Blend(0.0, ridge, *rank_one))
    blend.ridge = blend.ridge + column(blend.alpha) * old["restored"]
    trace = old["variances"].sum(axis=1)
    sums = old | {
        "columns": None if old["active"].all() else old["active"],
        "rank": old["n_samples"] - (not old["centred"]),
        "rescaled": True,
        "prescale": old["unit"],
        "trace": trace if len(trace) > 1 else trace.item(),
    }
    return old | {"sums": sums, "blend": fields_of(blend)}
