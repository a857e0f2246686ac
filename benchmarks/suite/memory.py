"""Memory beyond what the process held before the call. Linux only."""

import ctypes
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import lwfast

from .inputs import SHAPES, WINDOW, returns


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-6


def extra_peak(call: Callable[[], object]) -> float:
    # Memory that glibc kept from making the data would be used again, and not counted.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _megabytes("VmRSS")
    call()
    return _megabytes("VmHWM") - before


class _Extra:
    unit, timeout = "MB", 600

    def setup(self, *_: object) -> None:
        if not Path("/proc/self/clear_refs").exists():
            raise NotImplementedError("needs Linux")


class Shrink(_Extra):
    params, param_names = [SHAPES], ["shape"]

    def track_beyond_the_output(self, shape: tuple[int, int]) -> float:
        X, out = returns(*shape), np.ones((shape[1], shape[1]))
        return extra_peak(lambda: lwfast.shrink(X, out=out))


class Long(_Extra):
    def track_tall_memmap(self) -> float:
        """2,000,000 x 50, whose pages are already resident."""
        with tempfile.TemporaryFile() as file:
            X = np.memmap(file, np.float64, "w+", shape=(2_000_000, 50))
            X.reshape(200, -1, 50)[:] = returns(10_000, 50)
            return extra_peak(lambda: lwfast.shrink(X))

    def track_growth_over_a_million_calls(self) -> float:
        X = returns(20, 8)
        lwfast.shrink(X)
        return extra_peak(lambda: all(lwfast.shrink(X) is not None for _ in range(1_000_000)))


class Rolling(_Extra):
    """At p = 2,000. None of these should grow with the number of windows."""

    params, param_names = [["intensity", "iterate"], [200, 1000]], ["method", "windows"]

    def track_beyond_the_input(self, method: str, windows: int) -> float:
        roll = lwfast.rolling(returns(WINDOW - 1 + windows, 2000), WINDOW)
        return extra_peak(
            roll.intensity
            if method == "intensity"
            else lambda: sum(item.intensity for item in roll)
        )


class Backtest(_Extra):
    """With the single factor and a halflife, at p = 500. Nor should these."""

    params = [["intensity", "min_variance", "long-only", "iter_covariance"], [400, 4000]]
    param_names = ["method", "windows"]

    def track_beyond_the_input_and_result(self, method: str, windows: int) -> float:
        X = returns(WINDOW - 1 + windows, 500)
        roll = lwfast.rolling(X, WINDOW, target="single_factor", halflife=126)
        if method == "iter_covariance":
            return extra_peak(lambda: sum(1 for _ in roll.iter_covariance()))
        call = (
            partial(roll.min_variance, (0, 0.05))
            if method == "long-only"
            else getattr(roll, method)
        )
        return extra_peak(call) - (method != "intensity") * windows * 500 * 8e-6


class Given(_Extra):
    """A book with costs on a model of 71 factors, at p = 1,000. Nor should this grow."""

    params, param_names = [[500, 20_000]], ["rows"]

    def track_beyond_the_input_and_result(self, rows: int) -> float:
        X, rng = np.expm1(returns(rows, 1000)), np.random.default_rng(0)
        model = rng.normal(size=(1000, 71)), 1e-6 * np.eye(71), X.var(axis=0)
        expected = rng.normal(0, 5e-4, 1000)

        def backtest() -> object:
            risk = lwfast.Rolling.from_factors(X, *model)
            return risk.mean_variance(expected, 1000, bounds=(-0.01, 0.01), budget=0, costs=1e-4)

        return extra_peak(backtest) - X.nbytes * 1e-6


class Forecast(_Extra):
    """At p = 500. It grows with the history, so it is given as a multiple of the input."""

    unit = "times the input"
    params, param_names = [[3000, 10_000]], ["rows"]

    def track_beyond_the_input_and_result(self, rows: int) -> float:
        X = returns(rows, 500)
        lwfast.forecast(X[:300, :5]).min_variance()  # which imports SciPy's root finder
        peak = extra_peak(lambda: lwfast.forecast(X).min_variance((0, 0.05)))
        return (peak * 1e6 - X[251:].nbytes) / X.nbytes
