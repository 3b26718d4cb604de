"""`saea-torch bench`: check the kernels, time each device and the CPU baselines, in Markdown."""

import platform
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import saea_kernels
from saea_kernels import cuda
from saea_torch import _device, problems
from saea_torch._version import __version__
from saea_torch.cli.bench import checks, local_step
from saea_torch.cli.bench.local_step import batched, fastest, on_all_cores, typical_task
from saea_torch.cli.bench.methods import timed_methods
from saea_torch.engine.minimize import minimize
from saea_torch.engine.minimize_many import minimize_many

_CPU = torch.device("cpu")
_LOOPS = {"NumPy loop": local_step.numpy_rbf, "SciPy loop": local_step.scipy_rbf}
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
    """Gives the machine, the faults that were found, and the whole runs. No fault ends it."""
    if device_name == "auto":  # a run would pass over a GPU that is at fault
        device_name = "cuda" if torch.cuda.is_available() else "cpu"
    devices = list(dict.fromkeys([_device.resolve(device_name), _CPU]))
    machine = _machine(devices[0])
    print(f"## saea_torch {__version__}\n", *(f"- {k}: {v}" for k, v in machine.items()), sep="\n")
    faults = [fault for device in devices if (fault := _print_check(device))]
    if plan.models:
        with _record_failure("The local step", faults):
            _print_local_steps(devices, plan.models, plan.dim)
    methods = _print_methods(devices, plan, faults)
    if plan.runs:
        with _record_failure("The batches", faults):
            _print_batches(devices, plan.runs, min(plan.evals, _BATCH_EVALS))
    if cause := cuda.fault(devices[0]):
        faults.append(f"The Triton kernels were given up: {cause}")
        print(f"\n**WRONG**: {faults[-1]}. From then on, these are the times of plain torch.")
    found = {"machine": machine, "plan": plan._asdict(), "faults": faults, "methods": methods}
    return {"saea_torch": __version__} | found


@contextmanager
def _record_failure(part: str, faults: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        faults.append(f"{part}: {cuda.describe(error)}")
        traceback.print_exc()
        print(f"\n**FAILED**: {faults[-1]}", flush=True)


def _machine(device: torch.device) -> dict[str, str]:
    versions = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    processor = platform.processor()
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
    """Gives the faults, if there are any."""
    label = f"{device}, {saea_kernels.backend(device)}"
    wrong = []
    for name, fault in checks.faults(device):
        verdict = f"is **WRONG**: {fault}" if fault else "agrees with the reference"
        print(f"- {label}: `{name}` {verdict}.", flush=True)
        if fault:
            wrong.append(f"{name} on {device}: {fault}")
    return "; ".join(wrong)


def _print_local_steps(devices: list[torch.device], models: Sequence[int], dim: int) -> None:
    print(f"\nSeconds for the local step at {dim} variables, and the mean minimum that it found.")
    print(f"Above {_LOOPED_MODELS} models, the loops are timed on a sample.\n")
    _print_header("Models", *(f"{own}, {saea_kernels.backend(own)}" for own in devices), *_LOOPS)
    warm_up = typical_task(2 * torch.get_num_threads() + 2, dim)
    on_all_cores(warm_up, local_step.numpy_rbf)
    for count in models:
        task = typical_task(count, dim)
        every = max(1, count // _LOOPED_MODELS)
        timings = [fastest(partial(batched, task, device)) for device in devices]
        timings += [fastest(partial(on_all_cores, task, fit, every), 1) for fit in _LOOPS.values()]
        cells = (
            f"{t.seconds * count / len(t.result):.3f} ({t.result.mean():.3f})" for t in timings
        )
        _print_row(str(count), *cells)


def _print_methods(
    devices: list[torch.device], plan: Plan, faults: list[str]
) -> list[dict[str, Any]]:
    print(f"\nWhole runs of {plan.evals} evaluations at {plan.dim} variables, once compiled.")
    print(f"Medians of {plan.repeats} seeds, with the range of their times.\n")
    _print_header("Method", "Device", "Seconds", "Range", "Best value")
    rows = []
    for method, device, timed in timed_methods(devices, plan.dim, plan.evals, plan.repeats):
        with _record_failure(f"{method} on {device}", faults):
            try:
                row = dict[str, Any](method=method, device=device, **timed())
            except ModuleNotFoundError as error:
                _print_row(method, device, f"needs {error.name}", "", "")
                continue
            least, median, most = (f"{s:.2f}" for s in np.quantile(row["seconds"], [0, 0.5, 1]))
            value = "" if None in row["values"] else f"{np.median(row['values']):.3g}"
            _print_row(method, device, median, f"{least} to {most}", value)
            rows.append(row)
    return rows


def _print_batches(devices: list[torch.device], runs: Sequence[int], evals: int) -> None:
    print(f"\nSeconds for each of many GSGA runs of {evals} evaluations at {_BATCH_DIM} variables.")
    print("The baseline is a loop of single runs on the CPU.\n")
    _print_header("Runs", *(f"{device}, one batch" for device in devices), "cpu, in turn")
    problem = problems.get("ackley", _BATCH_DIM, shift=0)
    options: dict[str, Any] = {"seed": 0, "progress": False}
    single = partial(minimize, problem, None, "gsga", max_evals=evals, device="cpu", **options)
    alone = fastest(single, 2).seconds
    for count in runs:
        batch = partial(minimize_many, problem, runs=count, max_evals=evals, **options)
        seconds = (fastest(partial(batch, device=device), 1).seconds for device in devices)
        _print_row(str(count), *(f"{s / count:.3f}" for s in seconds), f"{alone:.3f}")


def _print_header(*titles: str) -> None:
    _print_row(*titles)
    _print_row(*["---"] * len(titles))


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(f'{cell:>18}' for cell in cells)} |", flush=True)
