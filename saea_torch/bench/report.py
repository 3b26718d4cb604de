"""`saea-torch bench`: check the kernels, and time the GPU, the CPU kernel and a NumPy loop."""

from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec

import torch

import saea_kernels
from saea_kernels import check
from saea_torch import _device
from saea_torch.bench.local_step import batched, numpy_rbf, typical_task
from saea_torch.bench.timing import fastest, loop_time, on_all_cores, whole_run

_CPU = torch.device("cpu")


def print_report(device_name: str, models: Sequence[int], dim: int, evals: int) -> bool:
    """Returns whether the kernels agree with their reference."""
    from saea_kernels import cpu

    device = _device.resolve(device_name)
    devices = {"tuned CPU": _CPU} if device == _CPU else {"GPU": device, "tuned CPU": _CPU}
    fault = check.disagreement(cpu.search, _CPU)
    print(f"CPU kernel, {torch.get_num_threads()} threads: {fault or 'agrees with the reference'}.")
    if device == _CPU:
        print("No GPU is in use, so there are only the CPU columns.")
    elif saea_kernels.backend(device) == "triton":
        print(f"Triton kernel, {torch.cuda.get_device_name(device)}: agrees with the reference.")
    else:
        print(f"There is no working fused kernel on {device}. The GPU column is plain torch.")
        if device.type == "cuda" and find_spec("triton"):
            fault = fault or "Triton is installed, but its kernel fails or disagrees."

    print(f"\nSeconds for the local step at {dim} variables (the mean minimum found in brackets)")
    _print_row("models", *devices, "NumPy loop")
    sides = [partial(batched, device=d) for d in devices.values()]
    sides.append(partial(on_all_cores, fit=numpy_rbf))
    for side in sides:
        side(typical_task(2 * torch.get_num_threads() + 2, dim))  # compiles, and starts processes
    for count in models:
        task = typical_task(count, dim)
        timings = [fastest(partial(side, task), 2) for side in sides]
        _print_row(str(count), *(f"{t.seconds:.3f} ({t.result.mean():.3f})" for t in timings))

    print(f"\nSeconds of optimiser time for a GSGA run of {evals} evaluations")
    runs = [whole_run(dim, evals, d) for d in devices.values()]
    times = [f"{result.optimizer_time:.1f}" for result, _ in runs]
    _print_row("run", *times, f"{loop_time(runs[-1][1], numpy_rbf, every=6):.1f}")
    print("The loop's figure is for that run's local steps alone, from a sample of every sixth.")
    return not fault


def _print_row(first: str, *others: str) -> None:
    print(f"{first:>8}", *(f"{text:>20}" for text in others), flush=True)
