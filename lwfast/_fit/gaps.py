"""The estimate of one window under its `nan_policy`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lwfast._fit.complete import Fitted, fit_complete, with_sample
from lwfast._fit.impute import impute, well_observed
from lwfast._input.labels import Names
from lwfast._input.missing import (
    Unestimable,
    about_overlap,
    refuse_bad_values,
    selected,
    unrepresentable,
)
from lwfast._input.options import Options
from lwfast._lib.typing import Array
from lwfast._rules.choice import Choice
from lwfast._rules.weighting import Weighting, weigh


def _fit(window: Array, weighting: Weighting, options: Options, names: Names, *rest: Any) -> Fitted:
    fitted = fit_complete(window[None], weighting, options, names, *rest)
    if fitted is None:
        raise unrepresentable("the spread of X", window.dtype)
    return fitted


def _likeliest(
    filled: Array, missing: Array, n: int, options: Options, names: Names
) -> Choice | None:
    """For the part of an imputed window that the likelihood rule can score, since filled values are
    easy to predict. None if that is all of it, or too little to choose from."""
    rows, columns = well_observed(missing, weigh(options, n, names.rows).sqrt_weights)
    if not (rows.all() and columns.all()):
        with suppress(Unestimable):
            part = names.within(rows, columns)
            weighting = weigh(options, n, part.rows)
            estimate, _ = _fit(filled[np.ix_(rows, columns)], weighting, options, part)
            return estimate.choice if estimate.intensity > 0 else None
    return None


def fit_with_gaps(
    whole: Array, n: int, options: Options, names: Names, out: Array | None
) -> Fitted:
    """For the rows and columns in `names` of a window of n rows.

    `out` is as for `WindowStack.fit`.
    """
    refuse_bad_values(whole, names, options.nan_policy != "raise")
    try:
        window, kept = selected(whole, names, options.nan_policy, options.min_observations)
        weighting = weigh(options, n, kept.rows)
    except Unestimable as error:
        worst = names.column(int(np.isnan(whole).sum(axis=0).argmax()))
        raise Unestimable(f"{error}{names.window}; {worst} has the most gaps") from None
    missing = np.isnan(window) if options.nan_policy == "impute" else None
    if missing is None or not missing.any():
        return _fit(window, weighting, options, kept, out)

    filled, unexplained = impute(window, weighting.sqrt_weights, options.assume_centered)
    added = np.hypot.reduce(unexplained, initial=0)[None] if options.standardize else None
    warning = None
    is_scored = options.variant == "likelihood" and options.intensity is None
    choice = _likeliest(filled, missing, n, options, kept) if is_scored else None
    if choice is not None:
        options = options.having(intensity=choice.intensity)
        warning = choice.warning
    estimate, sample = _fit(filled, weighting, options, kept, out, added)
    warning = about_overlap(missing, kept.column) or warning or estimate.choice.warning
    choice = replace(estimate.choice, warning=warning)
    # What the predictions lack joins S and the target once the intensity has been chosen.
    if len(unexplained):
        is_square = out is not None or not isinstance(options.target, str)
        sample = sample.with_rows(unexplained, estimate.sums.scatter if is_square else None)
    return with_sample(replace(estimate, choice=choice), sample, weighting.rule, options)
