"""The lock that gives a run file one writer. The system drops it when its process ends."""

import errno
import gc
import os
import sys
import weakref
from pathlib import Path

_HELD: weakref.WeakSet["Lock"] = weakref.WeakSet()


class InUse(OSError):
    pass


class Unsupported(OSError):
    pass


class Lock:
    def __init__(self, path: Path) -> None:
        self._file = open(path, "ab", buffering=0)  # noqa: SIM115
        _HELD.add(self)
        try:
            if not self._take():
                gc.collect()  # the holder may be an Optimizer that nothing refers to any more
                if not self._take():
                    raise InUse
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        self._file.close()

    def _take(self) -> bool:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            raise Unsupported(error.errno, error.strerror) from error
        return True


def require_record_locks(path: Path) -> None:
    """SQLite uses those. On NFS without its lock service they fail, which it takes for busy."""
    if sys.platform == "win32":
        return
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)  # a byte that SQLite never locks
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                raise Unsupported(error.errno, error.strerror) from error


def _let_go_in_child() -> None:
    """A forked child shares the lock through its copy of the file, until it closes that."""
    for lock in _HELD:
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_in_child)
