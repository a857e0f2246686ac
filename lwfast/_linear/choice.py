"""Choosing the intensity, and blending S with its target."""

from dataclasses import dataclass, replace

from lwfast._input.options import Options
from lwfast._lib.typing import Numbers
from lwfast._linear.coefficients import Rule, is_apart, mix, threshold
from lwfast._linear.likelihood import likeliest_intensity
from lwfast._linear.targets import Target
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import column
from lwfast._moments.sums import RowSums, Totals


@dataclass(slots=True)
class Choice:
    """What a variant made of some windows."""

    variant_scale: Numbers
    intensity: Numbers
    best_intensity: Numbers  # for the Frobenius error, even if another was used
    distance: Numbers  # from S to the target, squared
    concentration: Numbers = 0.0  # as in Totals
    data_trace: Numbers = 0.0  # likewise
    is_apart: Numbers = True  # whether S differs from its target; if not, any intensity would do
    warning: str | None = None  # if the rows do not suit the variant

    def blend(self, shape: Blend) -> Blend:
        """variant_scale ((1 - intensity) S + intensity P), for the target P of this shape."""
        alpha, on_target = mix(self.variant_scale, self.intensity)
        ridge = column(on_target) * shape.ridge
        return Blend(alpha, ridge, on_target * shape.weight, shape.loading, shape.pattern)


def choose_from_totals(sums: Totals, rule: Rule, target: Target, given: Numbers | None) -> Choice:
    """The intensity of least Frobenius error, unless one is `given`."""
    apart = is_apart(target.distance, target.size, sums.eps)
    best = threshold(target.error, target.distance, apart)
    intensity = best if given is None else given
    screens = sums.concentration, sums.data_trace
    return Choice(rule.scale, intensity, best, target.distance, *screens, apart)


def choose(
    sums: RowSums, rule: Rule, target: Target, options: Options, wanted: Numbers = True
) -> Choice:
    """By any variant. The likelihood rule, which is slow, passes over windows not `wanted`."""
    choice = choose_from_totals(sums, rule, target, options.intensity)
    if options.variant != "likelihood" or options.intensity is not None:
        return choice
    intensity, warning = likeliest_intensity(sums, target.shape, wanted & choice.is_apart)
    return replace(choice, intensity=intensity, warning=warning)
