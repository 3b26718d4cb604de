"""The Triton kernel, behind a guard: if it is missing, fails or disagrees, torch takes over."""

import warnings
from typing import Any

import torch
from torch import Tensor

from saea_kernels.check import disagreement

_usable: dict[torch.device, bool] = {}


def is_usable(device: torch.device) -> bool:
    """Checked against the reference, the first time that a device is asked about."""
    if device not in _usable:
        try:
            fault = disagreement(_launch, device)
        except Exception as error:  # Triton's compiler, ptxas and the driver each have their own
            fault = _describe(error)
        _usable[device] = True
        if fault:
            _give_up(device, fault)
    return _usable[device]


def search(models: Any, middle: Tensor, *args: Any) -> Tensor | None:
    """As `launch.search`, or None if this form of the kernel does not compile or start."""
    try:
        return _launch(models, middle, *args)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _give_up(middle.device, _describe(error))
        return None


def _launch(*args: Any) -> Tensor:
    from saea_kernels.cuda import launch

    return launch.search(*args)


def _describe(error: BaseException) -> str:
    """The compiler's own message is in the first cause. The others only quote the source."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[-400:]}"


def _give_up(device: torch.device, fault: str) -> None:
    _usable[device] = False
    warnings.warn(
        f"The Triton kernel cannot be used on {device} ({fault}). The searches run in plain "
        "torch instead, which is as accurate but slower. The kernel needs Triton 3.5 or later, "
        "which comes with torch 2.9, and a C compiler with Python's headers.",
        RuntimeWarning,
        stacklevel=2,
    )
