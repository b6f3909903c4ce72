"""Refusing a P that cannot fit, before any of it is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 16 * 2**30  # where the system does not say


def _host_memory() -> int:
    if sys.platform == "win32":
        return _ASSUMED
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    mapped = 0
    with suppress(OSError, ValueError):
        mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, 0)):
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
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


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
