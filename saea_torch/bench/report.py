"""`saea-torch bench`: check the kernels, time each device and the CPU baselines, in Markdown."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import saea_kernels
from saea_kernels import check, cuda
from saea_torch import _device, problems
from saea_torch._version import __version__
from saea_torch.bench.local_step import batched, numpy_rbf, scipy_rbf, typical_task
from saea_torch.bench.methods import timed_methods
from saea_torch.bench.timing import fastest, on_all_cores
from saea_torch.driver.minimize import minimize
from saea_torch.many.minimize import minimize_many
from saea_torch.surrogates import RBF

_CPU = torch.device("cpu")
_LOOPS = {"NumPy loop": numpy_rbf, "SciPy loop": scipy_rbf}
_BATCH_DIM, _BATCH_EVALS = 10, 300
_LOOPED_MODELS = 50  # a loop's time for more is scaled up from a sample of about this many
_PACKAGES = ("torch", "triton", "numba", "numpy", "scipy")


class Plan(NamedTuple):
    models: Sequence[int]  # in the local step
    dim: int
    evals: int
    runs: Sequence[int]  # in one batch
    repeats: int


def print_report(device_name: str, plan: Plan) -> dict[str, Any]:
    """Gives the machine, the faults that were found, and the whole runs."""
    devices = list(dict.fromkeys([_device.resolve(device_name), _CPU]))
    machine = _machine(devices[0])
    print(f"## saea_torch {__version__}\n", *(f"- {k}: {v}" for k, v in machine.items()), sep="\n")
    faults = [fault for device in devices if (fault := _print_check(device))]
    methods = _print_methods(devices, plan)
    if plan.models:
        _print_local_steps(devices, plan.models, plan.dim)
    if plan.runs:
        _print_batches(devices, plan.runs, min(plan.evals, _BATCH_EVALS))
    found = {"machine": machine, "plan": plan._asdict(), "faults": faults, "methods": methods}
    return {"saea_torch": __version__} | found


def _machine(device: torch.device) -> dict[str, str]:
    versions, processor = [f"Python {platform.python_version()}"], platform.processor()
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    gpu = "No GPU is in use."
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        size = f"sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB"
        gpu = f"{card.name}, {size}, CUDA {torch.version.cuda}"
    cpu = f"{processor}, {torch.get_num_threads()} threads"
    return {"System": platform.platform(), "Versions": ", ".join(versions), "CPU": cpu, "GPU": gpu}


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


def _print_methods(devices: list[torch.device], plan: Plan) -> list[dict[str, Any]]:
    print(f"\nWhole runs of {plan.evals} evaluations at {plan.dim} variables, once compiled.")
    print(f"Medians of {plan.repeats} seeds, with the range of their times.\n")
    _print_row("Method", "Device", "Seconds", "Range", "Best value")
    _print_row(*["---"] * 5)
    rows = []
    for row in timed_methods(devices, plan.dim, plan.evals, plan.repeats):
        least, median, most = (f"{s:.2f}" for s in np.quantile(row["seconds"], [0, 0.5, 1]))
        value = "" if None in row["values"] else f"{np.median(row['values']):.3g}"
        _print_row(row["method"], row["device"], median, f"{least} to {most}", value)
        rows.append(row)
    return rows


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
