"""The memory that Linux's control groups allow, as set by a container, Slurm or systemd."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def memory_limits() -> Iterator[int]:
    """Those of this process's group and of every group above it, since each of them binds."""
    for mount, group, name in _memory_groups():
        # A container may be shown its group's path on the host, of which only the root is mounted.
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such level, or its limit is "max"
                yield int((mount / level / name).read_bytes())


def _memory_groups() -> Iterator[tuple[Path, PurePosixPath, str]]:
    """Where each hierarchy is mounted, the group within it, and the file that holds a limit."""
    try:
        lines = _MEMBERSHIPS.read_text(errors="surrogateescape").splitlines()
    except OSError:
        lines = []
    for line in lines or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        if not controllers:  # version 2
            yield _MOUNT, group, "memory.max"
        elif "memory" in controllers.split(","):
            yield _MOUNT / "memory", group, "memory.limit_in_bytes"
