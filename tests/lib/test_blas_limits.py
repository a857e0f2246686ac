"""BLAS's thread counts are held at one during a call from any thread, and restored after it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from reference import blas_threads
from threadpoolctl import threadpool_limits

from lwfast._lib import blas_limits
from lwfast._lib.threads import blas, run


@pytest.fixture
def other():
    """Calls a function in one other thread, which stays alive as a pool's does."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(60)


def held(read):
    with blas():
        return read()


@pytest.fixture
def two_threads():
    limits = blas_limits.find_limits()
    if not limits or any(limit.per_thread for limit in limits):
        pytest.skip("needs a BLAS with a process-wide limit")
    with threadpool_limits(2):
        if blas_threads() != {2}:
            pytest.skip("needs a BLAS with threads")
        yield


@pytest.mark.usefixtures("two_threads")
class TestInstalledBlas:
    def test_another_thread_is_held_inside_the_users_limit(self, other):
        assert other(held, blas_threads) == {1}
        assert blas_threads() == {2}

    def test_the_last_to_leave_need_not_be_the_first_to_enter(self, other):
        with blas():
            other(blas().__enter__)
        during = blas_threads()
        other(blas().__exit__, None, None, None)
        assert (during, blas_threads()) == ({1}, {2})

    def test_a_limit_set_during_a_call_stands_and_new_callers_are_held(self, other):
        other(blas().__enter__)
        threadpool_limits(3)
        during = held(blas_threads)
        threadpool_limits(4)
        other(blas().__exit__, None, None, None)
        assert (during, blas_threads()) == ({1}, {4})

    def test_workers_under_a_caller_that_has_the_threads(self):
        with blas(1e12):
            assert blas_threads() == {2}
            assert run(lambda _: held(blas_threads), range(3), 2) == [{1}] * 3
        assert blas_threads() == {2}


def test_the_user_can_still_set_a_limit_after_a_pool_has_called(python):
    code = """
import threadpoolctl, lwfast._lib.threads as threads
from concurrent.futures import ThreadPoolExecutor
def counts(): return {lib["num_threads"] for lib in threadpoolctl.threadpool_info()}
def call(work):
    with threads.blas(work): return counts()
before, pool = counts(), ThreadPoolExecutor(1)
pool.submit(call, 0).result()
with threadpoolctl.threadpool_limits(1): print(counts() | call(1e12) <= {1})
print(counts() == before)
"""
    assert python(code, OPENBLAS_NUM_THREADS="2").split() == ["True", "True"]


class Library:
    """A BLAS whose threads follow the count `default` until they are given their own."""

    def __init__(self, state):
        self.state, self.default = state, 4

    def get(self):
        return getattr(self.state, "count", 0) or self.default

    def swap(self, count):
        before, self.state.count = getattr(self.state, "count", 0), count
        return before


@pytest.fixture
def install(monkeypatch):
    def install(api, library):
        symbols = SimpleNamespace(
            MKL_Set_Num_Threads_Local=library.swap,
            omp_get_max_threads=library.get,
            omp_set_num_threads=library.swap,
        )
        controller = SimpleNamespace(
            internal_api=api,
            filepath=api,
            threading_layer="openmp",
            get_num_threads=library.get,
            set_num_threads=library.swap,
        )
        monkeypatch.setattr(blas_limits, "_open", lambda path: symbols)
        monkeypatch.setattr(blas_limits, "_controllers", lambda: [controller] if api else [])
        blas_limits.find_limits.cache_clear()
        return library

    yield install
    blas_limits.find_limits.cache_clear()


@pytest.mark.parametrize("api", ["mkl", "openblas", "blis"])
def test_limits_for_each_thread(install, other, api):
    library = install(api, Library(threading.local()))
    library.swap(3)
    with blas():
        assert (library.get(), other(library.get)) == (1, 4)
        assert (other(held, library.get), other(library.get)) == (1, 4)
    assert run(lambda _: library.get(), range(4), 2) == [1] * 4
    assert library.get() == 3


def test_an_mkl_thread_goes_on_following_the_process(install):
    library = install("mkl", Library(threading.local()))
    assert held(library.get) == 1
    library.default = 2
    assert library.get() == 2


def test_another_library_with_one_limit(install, other):
    library = install("blis", Library(SimpleNamespace()))
    with blas():
        assert (other(held, library.get), library.get()) == (1, 1)
    assert library.get() == 4


def test_no_limit_as_with_accelerate(install):
    library = install(None, Library(SimpleNamespace()))
    assert run(lambda _: held(library.get), range(2), 2) == [4, 4]


def test_an_interrupted_entry_leaves_nothing_held(install):
    class Interrupted(Library):
        def swap(self, count):
            super().swap(count)
            if count == 1:
                raise KeyboardInterrupt

    library = install("openblas", Interrupted(threading.local()))
    with pytest.raises(KeyboardInterrupt):
        held(library.get)
    assert library.get() == 4
    with blas(1e12):
        assert library.get() == 4
