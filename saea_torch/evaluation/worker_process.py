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


def serve(line: Any, parent: int) -> None:
    """The first message is the objective, the others are attempts, and None is the last."""
    if hasattr(os, "setsid"):
        os.setsid()  # leave the terminal's process group, so that Ctrl-C reaches the parent alone
        os.set_inheritable(line.fileno(), False)
    else:
        _own_a_job()
    signal.signal(signal.SIGTERM, _end_by)
    watch_parent(parent)
    with suppress(AttributeError):  # so that a worker that is killed has printed its lines
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    objective = None
    with suppress(EOFError, OSError):
        while (message := line.recv()) is not None:
            try:
                if objective is None:
                    objective, attempt = cloudpickle.loads(message), None
                else:
                    attempt = objective.attempt(*message)
                answer = cloudpickle.dumps((attempt, None, ""))
            except BaseException as error:
                answer = cloudpickle.dumps((None, _portable(error), traceback.format_exc()))
            _flush_output()
            line.send_bytes(answer)
        return
    end_family(os.getpid())  # the parent has gone


def _own_a_job() -> None:
    """Windows has no process groups. It ends a job's processes when this one's handle closes."""
    kernel = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    kernel.CreateJobObjectW.restype = ctypes.c_void_p
    job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
    limits = (ctypes.c_uint32 * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, whose class is 9
    limits[4] = 0x2000  # LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
    kernel.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits))
    kernel.AssignProcessToJobObject(job, ctypes.c_void_p(-1))  # this process


def watch_parent(parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while _is_alive(process):
            time.sleep(0.2)
    end_family(os.getpid())


def end_family(pid: int, with_itself: bool = False) -> None:
    """End a worker's descendants, and then its group, which holds the worker and any orphans."""
    _end_descendants(pid, with_itself)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    with suppress(psutil.Error):  # it may not have its own group yet
        if (process := psutil.Process(pid)).ppid() == os.getpid() or pid == os.getpid():
            process.kill()


def _end_descendants(pid: int, with_itself: bool = False) -> None:
    """SIGTERM comes first, so that a wrapper can cancel the job that it has queued."""
    family, deadline = [], time.monotonic() + _NOTICE
    with suppress(psutil.Error):
        head = psutil.Process(pid)
        family = [head] * with_itself + head.children(recursive=True)
        for process in family:
            with suppress(psutil.Error):
                process.terminate()
        while any(map(_is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.02)
        family += head.children(recursive=True)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _end_by(number: int, _: Any) -> None:
    _end_descendants(os.getpid())
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _portable(error: BaseException) -> BaseException:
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
