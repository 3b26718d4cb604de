"""The Triton kernels, behind a guard: if one is missing, fails or disagrees, torch takes over.

Each form of a kernel is compared with the reference when it is first used, so a run compiles no
others. The searches here take the arguments of those in `launch`, and give None for torch.
"""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from saea_kernels import check, notice, usage
from saea_kernels.check import Form
from saea_kernels.types import GradientDescent, Kind, RadialModels, SmoothModels, SocialSwarm

_faults: dict[torch.device, str] = {}
_checked: set[tuple[torch.device, Any]] = set()


def is_installed() -> bool:
    """Whether Triton can be imported. It starts nothing on a GPU, and warns of nothing."""
    try:
        _launches()
    except Exception:
        return False
    return True


def is_usable(device: torch.device) -> bool:
    """Whether Triton is there, and none of its kernels has failed."""
    if device not in _faults:
        _faults[device] = ""
        try:
            _launches()
        except Exception as error:
            _give_up(device, describe(error))
    return not _faults[device]


def fault(device: torch.device) -> str:
    """Why the kernels were given up on this device, or ""."""
    return _faults.get(device, "")


def works(device: torch.device) -> bool:
    """Whether a kernel compiles there, and agrees with the reference."""
    try:
        device = torch.empty(0, device=device).device  # with its index
    except Exception:  # as in a process that was forked after CUDA started
        return False
    if is_usable(device) and (device, form := check.FORMS[0]) not in _checked:
        name, arguments = check.arguments(form, device)
        _run_search(name, form, *arguments)
    return not _faults[device]


def search(models: RadialModels, *args: Any) -> Tensor | None:
    if Kind.MATERN in models.kinds:
        return None
    middle, _, _, settings, dtype = args
    sizes = _sizes_like(models, middle)
    form = Form(type(settings)(settings.size, 2), models.kinds, dtype, sizes)
    return _run_search("search", form, models, *args)


def social_swarm(models: RadialModels, *args: Any) -> Tensor | None:
    middle, _, _, x, _ = args
    form = Form(SocialSwarm(x.shape[1], 2), models.kinds, x.dtype, _sizes_like(models, middle))
    return _run_search("social_swarm", form, models, *args)


def descend(models: SmoothModels, *args: Any) -> tuple[Tensor, Tensor] | None:
    form = Form(GradientDescent(2, 2), models.kinds, sizes=(2, 41, models.origin.shape[1]))
    return _run_search("descend", form, models, *args)


def deviance(*data: Tensor) -> tuple[Tensor, Tensor] | None:
    return _run_gp_kernel("deviance", *data)


def posterior(*data: Tensor) -> tuple[Tensor, Tensor] | None:
    return _run_gp_kernel("posterior", *data)


def describe(error: BaseException) -> str:
    """The compiler's own message is in the first cause. The others only quote the source."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[-400:]}"


def _sizes_like(models: RadialModels, middle: Tensor) -> tuple[int, int, int]:
    is_split = _launches().splits(len(middle), *models.centres.shape[1:], middle.device) > 1
    return check.LARGE if is_split else check.SMALL


def _run_search(name: str, form: Form, *args: Any) -> Any:
    device = args[1].device
    return _run_checked(
        device,
        form,
        lambda: check.disagreement(_launches(), device, [form]),
        lambda: getattr(_launches(), name)(*args),
    )


def _run_gp_kernel(name: str, *data: Tensor) -> Any:
    """Their reference here is the CPU's kernel."""
    from saea_kernels import cpu
    from saea_kernels.cuda import processes

    device, count = data[0].device, data[1].shape[1]
    kernel = getattr(processes, name)
    if count > processes.MOST_POINTS:
        return None
    tile = processes.tile(count)

    def disagreement() -> str:
        sample = check.process_arguments(name, tile - 1, device)
        expected = getattr(cpu, name)(*(tensor.cpu() for tensor in sample))
        return check.verdict(check.distance(kernel(*sample), expected), f"a process's {name}")

    return _run_checked(device, (name, tile), disagreement, lambda: kernel(*data))


def _run_checked(
    device: torch.device, form: Hashable, disagreement: Callable[[], str], work: Callable[[], Any]
) -> Any:
    """work(), or None if the kernels are given up. A form is checked before its first work."""
    try:
        cause = ""
        if (device, form) not in _checked:
            notice.compiling("GPU")
            cause = disagreement()
            _checked.add((device, form))
        if not cause:
            usage.note("triton")
            return work()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler, ptxas and the driver each have their own
        cause = describe(error)
    _give_up(device, cause)
    return None


def _launches() -> Any:
    from saea_kernels.cuda import launch

    return launch


def _give_up(device: torch.device, cause: str) -> None:
    _faults[device] = cause
    warnings.warn(
        f"The Triton kernels cannot be used on {device} ({cause}). The searches run in plain "
        "torch instead, which is as accurate but slower. The kernels need Triton 3.5 or later, "
        "which comes with torch 2.9, and a C compiler with Python's headers.",
        RuntimeWarning,
        stacklevel=2,
    )
