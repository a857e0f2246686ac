"""Fast, exact Ledoit-Wolf covariance shrinkage with unknown mean."""

from importlib import import_module as _import_module
from typing import Any as _Any

from lwfast import _kernels, constraints, oracle  # noqa: F401  (_kernels explains an unbuilt tree)
from lwfast._api import fit, held_out_variance, intensity, shrink
from lwfast._comparators.nonlinear import nonlinear
from lwfast._comparators.robust import robust
from lwfast._fit.shrinkage import Shrinkage
from lwfast._forecast.forecast import forecast
from lwfast._lib.warn import DataWarning
from lwfast._online.online import Online
from lwfast._rolling.result import Rolling
from lwfast._rolling.rolling import rolling
from lwfast._saved.old_formats import add_former_modules as _add_former_modules

__all__ = [
    "DataWarning",
    "Online",
    "Rolling",
    "Shrinkage",
    "constraints",
    "fit",
    "forecast",
    "held_out_variance",
    "intensity",
    "nonlinear",
    "oracle",
    "robust",
    "rolling",
    "shrink",
]

_add_former_modules()


def __getattr__(name: str) -> _Any:
    """The integrations and the version, on first use."""
    if name in ("dask", "skfolio", "sklearn"):
        return _import_module(f"lwfast.{name}")
    if name == "__version__":
        return _import_module("importlib.metadata").version("lwfast")
    raise AttributeError(f"module 'lwfast' has no attribute {name!r}")
