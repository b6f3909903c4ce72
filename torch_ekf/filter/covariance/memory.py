"""Refusing a P that cannot fit, before any of it is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ASSUMED = 16 * 2**30  # where the system does not say


def _cgroup_limits() -> list[int]:
    """The caps of a container or a batch job: on the process's own group, or any above it."""
    groups, limits = {Path()}, []
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            controllers, _, name = line.partition(":")[2].partition(":")
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for path in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):  # v2, v1
            with suppress(OSError, ValueError):
                limits.append(int((_CGROUPS / path).read_text()))
    return limits


def _host_memory() -> int:
    if sys.platform == "win32":
        return _ASSUMED
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]
    mapped = written = 0
    with suppress(OSError, ValueError, IndexError):
        pages = Path("/proc/self/statm").read_text().split()
        mapped, written = page * int(pages[0]), page * int(pages[5])
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, written)):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(max(cap - used, 0))
    return min(limits)


def default_limit(device: torch.device) -> int:
    """Half of the memory that the device, container or process may use."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory // 2
    return _host_memory() // 2


def _readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 999.5e6 else f"{size / 1e6:.3g} MB"


def check_fits(
    weights: int, entries: int, dtype: torch.dtype, device: torch.device, limit: float | None
) -> None:
    needed = entries * dtype.itemsize
    allowed = default_limit(device) if limit is None else limit
    if needed > allowed:
        origin = "half of the memory available" if limit is None else "max_memory"
        raise MemoryError(
            f"P for {weights:,} weights needs {_readable(needed)}, above the limit of "
            f'{_readable(allowed)} ({origin}). Use DEKF with smaller blocks (decoupling="node", '
            "or a block size such as 64), LowRankEKF, or dtype=torch.float32; freeze some layers; "
            "or raise the limit with max_memory=<bytes>."
        )
