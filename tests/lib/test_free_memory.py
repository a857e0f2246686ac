"""The memory check and the count of cores, on the files and calls of other systems."""

import ctypes
import math
import struct
from types import SimpleNamespace

import numpy as np
import pytest

import lwfast
from lwfast._lib.cgroups import cpu_quota
from lwfast._lib.free_memory import available_bytes
from lwfast._lib.threads import thread_count

V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
SWAP = "MemAvailable:   100 kB\nSwapFree:   2 kB\nHugePages_Total:   0"
JOB = "sys/fs/cgroup/batch/job"
V1_JOB = "sys/fs/cgroup/memory/batch/job"


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr("lwfast._lib.cgroups.ROOT", tmp_path)
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.delattr("ctypes.windll", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    cpu_quota.cache_clear()
    yield write
    cpu_quota.cache_clear()


@pytest.mark.parametrize(
    ("cgroup", "files", "expected"),
    [
        ("", {}, math.inf),
        ("", {"proc/meminfo": SWAP}, 102 * 1024),
        ("nonsense", {"sys/fs/cgroup/memory.max": 7, "proc/self/mountinfo": "nonsense"}, 7),
        ("0::/batch/job", {f"{JOB}/memory.max": 7, "proc/self/mountinfo": V2}, 7),
        ("0::/batch/job/step", {f"{JOB}/step/memory.max": "max", f"{JOB}/memory.max": 7}, 7),
        ("0::/batch/job/step", {f"{JOB}/step/memory.max": 9, f"{JOB}/memory.max": 7}, 7),
        ("0::/batch/other", {f"{JOB}/memory.max": 7}, math.inf),
        ("0::/../outside", {"sys/fs/cgroup/memory.max": 7}, math.inf),
        ("0::/batch/job", {f"{JOB}/memory.max": 7, "proc/meminfo": SWAP}, 7 + 2048),
        (
            "0::/batch/job",
            {f"{JOB}/memory.max": 7, f"{JOB}/memory.swap.max": 0, "proc/meminfo": SWAP},
            7,
        ),
        ("5:cpu:/\n4:memory:/batch/job/step\n0::/", {f"{V1_JOB}/memory.limit_in_bytes": 7}, 7),
        (
            "4:memory:/batch/job",
            {
                f"{V1_JOB}/memory.limit_in_bytes": 7,
                f"{V1_JOB}/memory.memsw.limit_in_bytes": 9,
                "proc/meminfo": SWAP,
            },
            9,
        ),
        (
            "4:cpu,memory:/docker/abc/job",
            {
                "proc/self/mountinfo": r"3 2 0:3 /docker/abc /c\040g rw - cgroup cg rw,cpu,memory",
                "c g/job/memory.limit_in_bytes": 7,
            },
            7,
        ),
    ],
)
def test_linux(system, cgroup, files, expected):
    system({"proc/self/cgroup": cgroup} | files)
    assert available_bytes() == expected


@pytest.mark.parametrize(("own", "above", "expected"), [(0, 60, 7), (60, 0, 7 + 2048)])
def test_swappiness_0_leaves_no_swap(system, own, above, expected):
    system({"proc/self/cgroup": "4:memory:/batch/job/step", "proc/meminfo": SWAP})
    system({f"{V1_JOB}/memory.limit_in_bytes": 7, f"{V1_JOB}/memory.swappiness": above})
    system({f"{V1_JOB}/step/memory.swappiness": own})
    assert available_bytes() == expected


def v1_quota(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 50_000}


@pytest.mark.parametrize(
    ("cgroup", "files", "expected"),
    [
        ("", {}, 8),
        ("0::/batch/job", {f"{JOB}/cpu.max": "max 100000"}, 8),
        ("0::/batch/job", {f"{JOB}/cpu.max": "250000 100000"}, 3),
        ("0::/batch/job", {f"{JOB}/cpu.max": "1000 100000"}, 1),
        ("0::/batch/job", {f"{JOB}/cpu.max": "6400000 100000"}, 8),
        ("0::/batch/job/a", {f"{JOB}/a/cpu.max": "4000 1000", f"{JOB}/cpu.max": "2000 1000"}, 2),
        ("0::/batch/other", {f"{JOB}/cpu.max": "2000 1000"}, 8),
        ("3:cpu,cpuacct:/job", v1_quota("sys/fs/cgroup/cpu/job", -1), 8),
        ("3:cpu,cpuacct:/job\n2:cpuset:/", v1_quota("sys/fs/cgroup/cpu/job", 200_000), 4),
        (
            "3:cpu,cpuacct:/docker/abc",
            {"proc/self/mountinfo": "3 2 0:3 /docker/abc /cg rw - cgroup cg rw,cpu,cpuacct"}
            | v1_quota("cg", 100_000),
            2,
        ),
    ],
)
def test_every_core_is_no_more_than_the_quota(system, monkeypatch, cgroup, files, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    system({"proc/self/cgroup": cgroup} | files)
    assert (thread_count(-1), thread_count(5)) == (expected, 5)


def test_a_nested_limit_refuses_a_result(system):
    system({"proc/self/cgroup": "0::/batch/job", f"{JOB}/memory.max": 200_000_000})
    with pytest.raises(MemoryError, match=r"needs 0\.3 GB, and 0\.2 GB"):
        lwfast.shrink(np.eye(4, 6000))


@pytest.mark.parametrize(("succeeds", "expected"), [(1, 9 << 30), (0, math.inf)])
def test_windows(system, monkeypatch, succeeds, expected):
    def status(pointer):
        assert struct.unpack("=I", ctypes.string_at(pointer, 4)) == (64,)
        sizes = [gigabytes << 30 for gigabytes in (16, 5, 20, 9, 1000, 999, 0)]
        ctypes.memmove(pointer, struct.pack("=2I7Q", 64, 50, *sizes), 64)
        return succeeds

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    assert available_bytes() == expected
