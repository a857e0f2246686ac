"""The limits that Linux's control groups, of version 1 or 2, put on this process."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def read_lines(path: str | Path) -> list[str]:
    """No lines if this system lacks the file."""
    try:
        return os.fsdecode((ROOT / path).read_bytes()).splitlines()
    except OSError:
        return []


def _unescape(path: str) -> str:
    """mountinfo writes a space or a backslash as its octal code."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _mounts(controller: str) -> Iterator[tuple[str, str, str]]:
    """Each mount's controller ("" in version 2), the cgroup at its top, and its folder."""
    yield "", "/", "/sys/fs/cgroup"
    yield controller, "/", f"/sys/fs/cgroup/{controller}"
    for line in read_lines("proc/self/mountinfo"):
        match = re.fullmatch(r"(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)", line)
        if match and (match[3] == "cgroup2" or controller in match[4].split(",")):
            name = "" if match[3] == "cgroup2" else controller
            yield name, _unescape(match[1]), _unescape(match[2])


def _folders(controller: str) -> list[Path]:
    """The process's own cgroups, then all above them, any of which may set a limit."""
    own: dict[str, PurePosixPath] = {}
    for line in read_lines("proc/self/cgroup"):
        if match := re.fullmatch(r"\d+:([^:]*):(/.*)", line):
            own |= dict.fromkeys(match[1].split(","), PurePosixPath(match[2]))
    folders = set()
    for name, top, mount in _mounts(controller):
        cgroup = own.get(name, PurePosixPath(top))
        if cgroup.is_relative_to(top) and ".." not in cgroup.parts:
            below = cgroup.relative_to(top)
            folders |= {Path(mount.lstrip("/"), part) for part in (below, *below.parents)}
    return sorted(folders, reverse=True)


def _numbers(folders: list[Path], *files: str) -> list[int]:
    """Those in these files, in order. "max" and -1, which mean no limit, are left out."""
    lines = [line for folder in folders for file in files for line in read_lines(folder / file)]
    return [int(word) for line in lines for word in line.split() if word.isdecimal()]


def memory_limit(free_swap: int) -> float:
    """In bytes. What is in use is not subtracted: it includes cached files, which give way."""
    folders = _folders("memory")

    def least(*files: str) -> float:
        return min(_numbers(folders, *files), default=math.inf)

    # Only the nearest cgroup's swappiness counts. At 0, reaching the limit kills the process.
    swaps = _numbers(folders, "memory.swappiness")[:1] != [0]
    swap = min(free_swap, least("memory.swap.max")) if swaps else 0
    memory = least("memory.max", "memory.limit_in_bytes")
    return min(memory + swap, least("memory.memsw.limit_in_bytes"))


@cache  # reading the files takes longer than a small estimate
def cpu_quota() -> int | None:
    """In cores, rounded up."""
    files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    found = [_numbers([folder], *files) for folder in _folders("cpu")]  # each [quota, period]
    return min((math.ceil(pair[0] / pair[1]) for pair in found if len(pair) == 2), default=None)
