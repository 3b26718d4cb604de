"""The Triton kernels, behind a guard: if one is missing, fails or disagrees, torch takes over.

Each form of a kernel is compared with the reference when it is first used, so a run compiles no
others. The searches here take the arguments of those in `launch`, and give None for torch.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from saea_kernels import check, notice, usage
from saea_kernels.check import Form
from saea_kernels.types import Descent, RadialModels, SmoothModels, SocialSwarm

_faults: dict[torch.device, str] = {}
_checked: set[tuple[torch.device, Any]] = set()
_AGREEMENT = 1e-3  # relative; a process with little noise is badly conditioned


def is_installed() -> bool:
    """Whether Triton can be imported. It starts nothing on a GPU, and warns of nothing."""
    try:
        _launches()
    except Exception:
        return False
    return True


def is_usable(device: torch.device) -> bool:
    """Whether Triton is there, and none of its kernels has let us down."""
    if device not in _faults:
        _faults[device] = ""
        try:
            _launches()
        except Exception as error:
            _give_up(device, describe(error))
    return not _faults[device]


def works(device: torch.device) -> bool:
    """Whether a kernel compiles there, and agrees with the reference."""
    try:
        device = torch.empty(0, device=device).device  # with its index
    except Exception:  # as in a process that was forked after CUDA started
        return False
    if is_usable(device) and (device, form := check.FORMS[0]) not in _checked:
        name, arguments = check.arguments(form, device)
        _guarded(name, form, *arguments)
    return not _faults[device]


def search(models: RadialModels, *args: Any) -> Tensor | None:
    middle, _, _, settings, dtype = args
    sizes = _sizes_like(models, middle)
    form = Form(type(settings)(settings.size, 2), models.kinds, dtype, sizes)
    return _guarded("search", form, models, *args)


def social_swarm(models: RadialModels, *args: Any) -> Tensor | None:
    middle, _, _, x, _ = args
    form = Form(SocialSwarm(x.shape[1], 2), models.kinds, x.dtype, _sizes_like(models, middle))
    return _guarded("social_swarm", form, models, *args)


def descend(models: SmoothModels, *args: Any) -> tuple[Tensor, Tensor] | None:
    form = Form(Descent(2, 2), models.kinds, sizes=(2, 41, models.origin.shape[1]))
    return _guarded("descend", form, models, *args)


def deviance(*data: Tensor) -> tuple[Tensor, Tensor] | None:
    return _of_processes("deviance", *data)


def posterior(*data: Tensor) -> tuple[Tensor, Tensor] | None:
    return _of_processes("posterior", *data)


def _of_processes(name: str, *data: Tensor) -> Any:
    """The first model of each size is also given to the CPU's kernel, which must agree."""
    from saea_kernels import cpu
    from saea_kernels.cuda import processes

    device, count = data[0].device, data[1].shape[1]
    if count > processes.MOST_POINTS:
        return None
    try:
        if is_first := (key := (device, (name, (count - 1).bit_length()))) not in _checked:
            notice.compiling("GPU")
        found = getattr(processes, name)(*data)
        for ours, theirs in zip(
            found,
            getattr(cpu, name)(*(t[:1].cpu() for t in data)) if is_first else (),
            strict=False,
        ):
            if (ours[:1].cpu() - theirs).norm() > _AGREEMENT * (1 + theirs.norm()):
                raise ArithmeticError(f"the {name} of a process differs from the CPU's")
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _give_up(device, describe(error))
        return None
    _checked.add(key)
    return found


def describe(error: BaseException) -> str:
    """The compiler's own message is in the first cause. The others only quote the source."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[-400:]}"


def _sizes_like(models: RadialModels, middle: Tensor) -> tuple[int, int, int]:
    is_split = _launches().splits(len(middle), *models.centres.shape[1:], middle.device) > 1
    return check.LARGE if is_split else check.SMALL


def _guarded(name: str, form: Form, *args: Any) -> Any:
    device, fault = args[1].device, ""
    try:
        if (device, form) not in _checked:
            notice.compiling("GPU")
            fault = check.disagreement(_launches(), device, [form])
            _checked.add((device, form))
        if not fault:
            usage.note("triton")
            return getattr(_launches(), name)(*args)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler, ptxas and the driver each have their own
        fault = describe(error)
    _give_up(device, fault)
    return None


def _launches() -> Any:
    from saea_kernels.cuda import launch

    return launch


def _give_up(device: torch.device, fault: str) -> None:
    _faults[device] = fault
    warnings.warn(
        f"The Triton kernels cannot be used on {device} ({fault}). The searches run in plain "
        "torch instead, which is as accurate but slower. The kernels need Triton 3.5 or later, "
        "which comes with torch 2.9, and a C compiler with Python's headers.",
        RuntimeWarning,
        stacklevel=2,
    )
