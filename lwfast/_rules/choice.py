"""From a window's sums to its estimate: the target, then the intensity, then their blend."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from lwfast._input.options import Options
from lwfast._lib.typing import Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import column
from lwfast._moments.protocols import MatrixSums, RowSums, TargetSums
from lwfast._rules.coefficients import Rule, is_apart, mix, threshold
from lwfast._rules.likelihood import likeliest_intensity
from lwfast._rules.targets import Target, make_target


@dataclass(slots=True)
class Choice:
    """What a variant made of some windows."""

    variant_scale: Numbers
    intensity: Numbers  # NaN for a window that is not `usable`
    best_intensity: Numbers  # for the Frobenius error, even if another was used
    distance: Numbers  # from S to the target, squared
    concentration: Numbers = 0.0  # as in Totals
    data_trace: Numbers = 0.0  # likewise
    is_apart: Numbers = True  # whether S differs from its target; if not, any intensity would do
    usable: Numbers = True
    warning: str | None = None  # if the rows do not suit the variant

    def blend(self, terms: Blend) -> Blend:
        """variant_scale ((1 - intensity) S + intensity P), for the target P with these terms."""
        alpha, on_target = mix(self.variant_scale, self.intensity)
        ridge = column(on_target) * terms.ridge
        return Blend(alpha, ridge, on_target * terms.weight, terms.loading, terms.pattern)


def choose(
    sums: TargetSums,
    rule: Rule,
    options: Options,
    is_usable: Callable[[Target], Numbers] | None = None,
) -> tuple[Blend, Choice]:
    """The estimate of each window, as a blend of its S; and how it was chosen.

    `sums` must also be MatrixSums for a matrix as the target, and RowSums for the likelihood rule.
    `is_usable` says, given the target, for which windows those sums are accurate enough.
    """
    target = make_target(options.target, cast(MatrixSums, sums), rule)
    usable = True if is_usable is None else is_usable(target)

    apart = is_apart(target.distance, target.size, sums.eps)
    best = threshold(target.error, target.distance, apart)
    intensity = best
    warning = None
    if options.intensity is not None:
        intensity = options.intensity
    elif options.variant == "likelihood":
        rows = cast(RowSums, sums)
        intensity, warning = likeliest_intensity(rows, target.terms, usable & apart)
    if isinstance(usable, np.ndarray):  # NaN keeps a window out of the work that solves share
        intensity = np.where(usable, intensity, np.nan)

    screens = sums.concentration, sums.data_trace
    choice = Choice(rule.scale, intensity, best, target.distance, *screens, apart, usable, warning)
    return choice.blend(target.terms), choice
