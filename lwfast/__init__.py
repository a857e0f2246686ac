"""Fast, exact Ledoit-Wolf covariance shrinkage with unknown mean."""

from lwfast._api import fit, intensity, shrink
from lwfast._linear.shrinkage import Shrinkage

__all__ = ["Shrinkage", "fit", "intensity", "shrink"]
