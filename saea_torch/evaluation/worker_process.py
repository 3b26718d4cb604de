"""What runs in a local worker: load the objective, evaluate points, and never outlive the run."""

import ctypes
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any

import cloudpickle
import psutil

_NOTICE = 5.0  # seconds between SIGTERM and the kill


def serve(pipe: Any, parent: int) -> None:
    """The first message is the objective, the others are attempts, and None is the last."""
    if hasattr(os, "setsid"):
        os.setsid()  # leave the terminal's process group, so that Ctrl-C reaches the parent alone
        os.set_inheritable(pipe.fileno(), False)
    else:
        _join_a_windows_job()
    signal.signal(signal.SIGTERM, _on_sigterm)
    watch_parent(parent)
    with suppress(AttributeError):  # so that a worker that is killed has printed its lines
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    objective = None
    with suppress(EOFError, OSError):
        while (message := pipe.recv()) is not None:
            try:
                if objective is None:
                    objective, attempt = cloudpickle.loads(message), None
                else:
                    attempt = objective.attempt(*message)
                answer = cloudpickle.dumps((attempt, None, ""))
            except BaseException as error:
                answer = cloudpickle.dumps((None, _picklable(error), traceback.format_exc()))
            _flush_output()
            pipe.send_bytes(answer)
        return
    kill_tree(os.getpid())  # the parent has gone


def _join_a_windows_job() -> None:
    """Windows has no process groups. It ends a job's processes when this one's handle closes."""
    kernel = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    kernel.CreateJobObjectW.restype = ctypes.c_void_p
    job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
    limits = (ctypes.c_uint32 * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, whose class is 9
    limits[4] = 0x2000  # LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
    kernel.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits))
    kernel.AssignProcessToJobObject(job, ctypes.c_void_p(-1))  # this process


def watch_parent(parent: int) -> None:
    """End this process, and all that it started, once its parent has ended."""

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while _is_alive(process):
                time.sleep(0.2)
        kill_tree(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def kill_tree(pid: int, terminates_root: bool = False) -> None:
    """End a process's descendants, and then its group, which holds itself and any orphans.

    With `terminates_root`, it gets SIGTERM first, as its descendants do.
    """
    _end_descendants(pid, terminates_root)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    with suppress(psutil.Error):  # it may not have its own group yet
        if (process := psutil.Process(pid)).ppid() == os.getpid() or pid == os.getpid():
            process.kill()


def _end_descendants(pid: int, terminates_root: bool = False) -> None:
    """SIGTERM comes first, so that a wrapper can cancel the job that it has queued."""
    family = []
    deadline = time.monotonic() + _NOTICE
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        family = ([root] if terminates_root else []) + root.children(recursive=True)
        for process in family:
            with suppress(psutil.Error):
                process.terminate()
        while any(map(_is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.02)
        family += root.children(recursive=True)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _on_sigterm(number: int, _: Any) -> None:
    _end_descendants(os.getpid())
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _picklable(error: BaseException) -> BaseException:
    try:
        return cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:  # it holds a file, or its class takes other arguments than it keeps
        return RuntimeError("".join(traceback.format_exception_only(error)).strip())


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)  # what compiled code printed
