"""Timing two callables against each other on a noisy machine."""

import statistics
import timeit
from collections.abc import Callable
from typing import NamedTuple

from threadpoolctl import threadpool_limits

BATCH_SECONDS = 0.04


class Race(NamedTuple):
    """`ours` does `our_count` units of work a call, and `theirs` does `their_count`."""

    ours: Callable[[], object]
    theirs: Callable[[], object]
    our_count: int = 1
    their_count: int = 1
    blas_threads: int | None = 1  # None leaves the default
    between: Callable[[], object] | None = None  # runs, untimed, before each call


class Outcome(NamedTuple):
    ours: float  # seconds a unit
    theirs: float
    ratio: float  # theirs / ours


def _timer(function: Callable[[], object], between: Callable[[], object] | None) -> Callable:
    function()
    calls = max(1, round(BATCH_SECONDS / timeit.timeit(function, number=1)))
    if between is None:
        return lambda: timeit.timeit(function, number=calls) / calls
    calls = min(calls, 50)
    return lambda: statistics.fmean(timeit.repeat(function, between, repeat=calls, number=1))


def run(race: Race, rounds: int = 9) -> Outcome:
    """The two sides take turns, and each figure is the median over the rounds."""
    with threadpool_limits(race.blas_threads):
        ours, theirs = _timer(race.ours, race.between), _timer(race.theirs, race.between)
        times = [(ours() / race.our_count, theirs() / race.their_count) for _ in range(rounds)]
    return Outcome(
        statistics.median(a for a, _ in times),
        statistics.median(b for _, b in times),
        statistics.median(b / a for a, b in times),
    )
