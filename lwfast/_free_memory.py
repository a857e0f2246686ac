"""How much memory this process could still be given."""

import ctypes
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def _lines(path: str) -> list[str]:
    try:
        return os.fsdecode((ROOT / path).read_bytes()).splitlines()
    except OSError:
        return []


def _meminfo() -> dict[str, int]:
    found = (re.fullmatch(r"(\w+): *(\d+) kB", line) for line in _lines("proc/meminfo"))
    return {match[1]: 1024 * int(match[2]) for match in found if match}


def _cgroup_mounts() -> Iterator[tuple[str, str, str]]:
    """Each mount's controller ("" in version 2), the cgroup at its top, and its folder."""
    yield "", "/", "/sys/fs/cgroup"
    yield "memory", "/", "/sys/fs/cgroup/memory"
    for line in _lines("proc/self/mountinfo"):
        match = re.fullmatch(r"(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)", line)
        if match and (match[3] == "cgroup2" or "memory" in match[4].split(",")):
            yield (
                "" if match[3] == "cgroup2" else "memory",
                _unescape(match[1]),
                _unescape(match[2]),
            )


def _unescape(path: str) -> str:
    """mountinfo writes a space or a backslash as its octal code."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _cgroup_folders() -> set[Path]:
    """The process's own cgroups and all above them, any of which may set a limit."""
    own: dict[str, PurePosixPath] = {}
    for line in _lines("proc/self/cgroup"):
        if match := re.fullmatch(r"\d+:([^:]*):(/.*)", line):
            own |= dict.fromkeys(match[1].split(","), PurePosixPath(match[2]))
    folders = set()
    for controller, top, mount in _cgroup_mounts():
        folder = ROOT / mount.lstrip("/")
        cgroup = own.get(controller, PurePosixPath(top))
        if cgroup.is_relative_to(top) and ".." not in cgroup.parts:
            below = cgroup.relative_to(top)
            folders |= {folder / part for part in (below, *below.parents)}
    return folders


def _least(folders: set[Path], *files: str) -> float:
    limits = [math.inf]
    for path in (folder / file for folder in folders for file in files):
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_bytes(free_swap: int) -> float:
    """What is in use is not subtracted: it includes cached files, which give way on demand."""
    folders = _cgroup_folders()
    memory = _least(folders, "memory.max", "memory.limit_in_bytes")
    swap = min(free_swap, _least(folders, "memory.swap.max"))
    return min(memory + swap, _least(folders, "memory.memsw.limit_in_bytes"))


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("ullAvailPhys", ctypes.c_uint64),
        ("ullTotalPageFile", ctypes.c_uint64),
        ("ullAvailPageFile", ctypes.c_uint64),
        ("ullTotalVirtual", ctypes.c_uint64),
        ("ullAvailVirtual", ctypes.c_uint64),
        ("ullAvailExtendedVirtual", ctypes.c_uint64),
    )


def _windows_bytes() -> float:
    """What the process can still commit, in memory and the page file together."""
    windll = getattr(ctypes, "windll", None)
    status = _MemoryStatus(dwLength=ctypes.sizeof(_MemoryStatus))
    if windll is None or not windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        return math.inf
    return int(min(status.ullAvailPageFile, status.ullAvailVirtual))


def available_bytes() -> float:
    """The least of the limits that this system reports."""
    meminfo = _meminfo()
    free_swap = meminfo.get("SwapFree", 0)
    limits = [
        meminfo.get("MemAvailable", math.inf) + free_swap,
        _cgroup_bytes(free_swap),
        _windows_bytes(),
    ]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)
