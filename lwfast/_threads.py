"""Threads: ours over windows, and BLAS's within one call.

Threaded OpenBLAS before 0.3.34 can return wrong numbers when several threads call it at once.
So one caller may use BLAS's threads while it is alone; otherwise BLAS is held at one thread.
That limit is process-wide, so its users are counted and the last one restores it.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from lwfast._kernels import runtime
from lwfast._kernels.product import uses_blas

Task = TypeVar("Task")
Result = TypeVar("Result")

#: Operations below which BLAS never starts threads, and above which they are worth having.
SERIAL_WORK = 200_000
THREADED_WORK = 1e9


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Gate:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.owner: int | None = None  # the thread that has BLAS to itself
        self.users = 0
        self.saved: list[tuple[Any, int]] = []

    def enter(self, threaded: bool) -> None:
        with self.changed:
            waited = self.owner is not None
            while self.owner is not None:
                self.changed.wait()
            if threaded and not self.users and not waited:
                self.owner = threading.get_ident()
                return
            if not self.users:
                counts = [(library, library.get_num_threads()) for library in _libraries()]
                self.saved = [(library, count) for library, count in counts if count != 1]
                for library, _ in self.saved:
                    library.set_num_threads(1)
            self.users += 1

    def leave(self) -> None:
        with self.changed:
            if self.owner is not None:
                self.owner = None
                self.changed.notify_all()
                return
            self.users -= 1
            if not self.users:
                self.restore()

    def restore(self) -> None:
        while self.saved:
            library, count = self.saved.pop()
            library.set_num_threads(count)


_gate = _Gate()


def _reset_in_child() -> None:
    """The threads that held the gate do not exist after a fork."""
    global _gate
    _gate.restore()
    _gate = _Gate()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)


@contextmanager
def blas(work: float = 0) -> Iterator[None]:
    """Make BLAS safe to call. It may keep its threads if `work`, in operations, is large."""
    gate = _gate
    if gate.owner == threading.get_ident():
        yield
        return
    gate.enter(work > THREADED_WORK)
    try:
        yield
    finally:
        gate.leave()


def product_guard(order: int, depth: int) -> AbstractContextManager[None]:
    """`blas`, if the kernels need it for A'A with A of `depth` x `order`."""
    work = order * order * depth
    return blas(work) if work > SERIAL_WORK and uses_blas(order, depth) else nullcontext()


def measure_guard(n: int, p: int, scatter_wanted: bool) -> AbstractContextManager[None]:
    """`product_guard` for the moment kernels, which otherwise form the smaller product."""
    return product_guard(p, n) if scatter_wanted or p <= n else product_guard(n, p)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(workers: int) -> int:
    return usable_cores() if workers == -1 else workers


def checkpoint() -> None:
    """End a worker whose caller has been interrupted."""
    stop = getattr(runtime.worker, "stop", None)
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt


def run(function: Callable[[Task], Result], tasks: Iterable[Task], workers: int) -> list[Result]:
    """The results in order. Of several errors, the earliest task's is raised."""
    workers = thread_count(workers)
    if workers == 1 or len(tasks := list(tasks)) <= 1:
        return [function(task) for task in tasks]

    stop = threading.Event()
    with (
        blas(),
        ThreadPoolExecutor(workers, "lwfast", setattr, (runtime.worker, "stop", stop)) as pool,
    ):
        try:
            futures = [pool.submit(function, task) for task in tasks]
            wait(futures, return_when=FIRST_EXCEPTION)
            return [future.result() for future in futures]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
