"""`saea-torch bench`: check the kernels, time each device and the CPU baselines, in Markdown."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

import saea_kernels
from saea_kernels import check, cuda
from saea_torch import _device, problems
from saea_torch._version import __version__
from saea_torch.bench.local_step import batched, numpy_rbf, scipy_rbf, typical_task
from saea_torch.bench.timing import fastest, loop_time, on_all_cores, whole_run
from saea_torch.driver.minimize import minimize
from saea_torch.many.minimize import minimize_many
from saea_torch.surrogates import RBF

_CPU = torch.device("cpu")
_LOOPS = {"NumPy loop": numpy_rbf, "SciPy loop": scipy_rbf}
_BATCH_DIM, _BATCH_EVALS = 10, 300
_LOOPED_MODELS = 50  # a loop's time for more is scaled up from a sample of about this many
_LOOPED_STEPS = 8  # and its time for a run from every this many local steps
_PACKAGES = ("torch", "triton", "numba", "numpy", "scipy")


def print_report(
    device_name: str, models: Sequence[int], dim: int, evals: int, runs: Sequence[int]
) -> bool:
    """Returns whether every result was right."""
    devices = list(dict.fromkeys([_device.resolve(device_name), _CPU]))
    _print_machine(devices[0])
    faults = [_print_check(device) for device in devices]
    _print_local_steps(devices, models, dim)
    _print_runs(devices, dim, evals)
    _print_batches(devices, runs, min(evals, _BATCH_EVALS))
    return not any(faults)


def _print_machine(device: torch.device) -> None:
    versions, processor = [f"Python {platform.python_version()}"], platform.processor()
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    print(f"## saea_torch {__version__}\n\n- {platform.platform()}\n- {', '.join(versions)}")
    print(f"- {processor}, {torch.get_num_threads()} threads")
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        size = f"sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
        print(f"- {gpu.name}, {size}, CUDA {torch.version.cuda}")
    else:
        print("- No GPU is in use.")


def _print_check(device: torch.device) -> str:
    """Gives the fault, if there is one."""
    fused = device == _CPU or (device.type == "cuda" and find_spec("triton") is not None)
    fault = _fault_in_fits(device) or (_fault_in_searches(device) if fused else "")
    verdict = "agrees with the reference" if fused else "has no Triton, and runs plain torch"
    print(f"- {device}: {f'**WRONG**: {fault}' if fault else verdict}.", flush=True)
    return fault


def _fault_in_fits(device: torch.device) -> str:
    _, x, y, _ = typical_task(2, 5)
    model = RBF().fit(
        *(torch.as_tensor(a[:60], device=device, dtype=torch.float64) for a in (x, y))
    )
    error = np.abs(model(x[60:]).cpu().numpy() - scipy_rbf(x[:60], y[:60])(x[60:])).max()
    return "" if error < 1e-6 else f"an RBF differs from SciPy's by {error:.1e}"


def _fault_in_searches(device: torch.device) -> str:
    try:
        if device == _CPU:
            from saea_kernels import cpu

            return check.disagreement(cpu, device)
        from saea_kernels.cuda import launch

        return check.disagreement(launch, device)
    except Exception as error:
        return cuda.describe(error)


def _print_local_steps(devices: list[torch.device], models: Sequence[int], dim: int) -> None:
    print(f"\nSeconds for the local step at {dim} variables, and the mean minimum that it found.")
    print(f"Above {_LOOPED_MODELS} models, the loops are timed on a sample.\n")
    _print_header("Models", devices)
    warm_up = typical_task(2 * torch.get_num_threads() + 2, dim)
    on_all_cores(warm_up, numpy_rbf)
    for count in models:
        task, every = typical_task(count, dim), max(1, count // _LOOPED_MODELS)
        timings = [fastest(partial(batched, task, device)) for device in devices]
        timings += [fastest(partial(on_all_cores, task, fit, every), 1) for fit in _LOOPS.values()]
        cells = (
            f"{t.seconds * count / len(t.result):.3f} ({t.result.mean():.3f})" for t in timings
        )
        _print_row(str(count), *cells)


def _print_runs(devices: list[torch.device], dim: int, evals: int) -> None:
    print(f"\nSeconds of optimiser time for {evals} evaluations, and the best value.")
    print("The loops' figures are for that run's local steps alone, from a sample.\n")
    _print_header("Run", devices)
    for method in ("gsga", "espso", "auto"):
        runs = [whole_run(dim, evals, device, method) for device in devices]
        cells = [f"{result.optimizer_time:.1f} ({result.fun:.3g})" for result, _ in runs]
        steps = runs[-1][1]
        loops = (
            f"{loop_time(steps, fit, _LOOPED_STEPS):.1f}" if steps else ""
            for fit in _LOOPS.values()
        )
        _print_row(method, *cells, *loops)
    front = partial(minimize, problems.get("mf1", dim), max_evals=evals, seed=0, progress=False)
    cells = [f"{front(device=device).optimizer_time:.1f}" for device in devices]
    _print_row("auto, 2 objectives", *cells, "", "")


def _print_batches(devices: list[torch.device], runs: Sequence[int], evals: int) -> None:
    print(f"\nSeconds for each of many GSGA runs of {evals} evaluations at {_BATCH_DIM} variables.")
    print("The baseline is a loop of single runs on the CPU.\n")
    labels = [f"{device}, one batch" for device in devices]
    _print_row("Runs", *labels, "cpu, in turn")
    _print_row(*["---"] * (2 + len(devices)))
    problem = problems.get("ackley", _BATCH_DIM, shift=0)
    options: dict[str, Any] = {"seed": 0, "progress": False}
    single = partial(minimize, problem, None, "gsga", max_evals=evals, device="cpu", **options)
    alone = fastest(single, 2).seconds
    for count in runs:
        batch = partial(minimize_many, problem, runs=count, max_evals=evals, **options)
        seconds = (fastest(partial(batch, device=device), 1).seconds for device in devices)
        _print_row(str(count), *(f"{s / count:.3f}" for s in seconds), f"{alone:.3f}")


def _print_header(first: str, devices: list[torch.device]) -> None:
    _print_row(first, *(f"{device}, {saea_kernels.backend(device)}" for device in devices), *_LOOPS)
    _print_row(*["---"] * (1 + len(devices) + len(_LOOPS)))


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(f'{cell:>18}' for cell in cells)} |", flush=True)
