"""Seeded histories of every method and kind of problem, to guard a change that should alter none.

    python -m benchmarks.histories before.json    # records, as the file does not exist
    python -m benchmarks.histories before.json    # after the change: compares

Further arguments select the cases whose names contain them. It fails if a history differs.
"""

import argparse
import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

import saea_torch as st
from saea_torch.algorithms.registry import METHODS

BOX = [(-4, 4)] * 4
MIXED = {
    "material": st.Choice(["steel", "brass", "wood"]),
    "teeth": st.Integer(12, 60),
    "angle": st.Real(0, 360, periodic=True),
    "flow": st.Real(1, 9, when={"material": ["brass"]}),
}
BEAM = {"width": st.Real(1, 5), "depth": st.Real(1, 5)}
ROBUST = {
    "named": True,
    "outputs": {"mass": "minimize", "stress": st.Limit(max=1)},
    "cases": {"load": [8, 10]},
}


def rippled_bowl(x: np.ndarray) -> Any:
    return np.sum((x - 1.3) ** 2 + np.sin(3 * x), axis=-1)


def two_bowls(x: np.ndarray) -> tuple[float, float]:
    return rippled_bowl(x), rippled_bowl(-x)


def gearbox(p: dict[str, Any]) -> float:
    price = {"steel": 1, "brass": 0, "wood": 2}[p["material"]]
    return price + (p["teeth"] - 31) ** 2 / 100 + np.cos(np.radians(p["angle"])) + p.get("flow", 3)


def beam(p: dict[str, Any]) -> dict[str, float]:
    stress = p["load"] / (p["width"] * p["depth"] ** 2)
    return {"mass": p["width"] * p["depth"] + p["depth"] ** 2, "stress": stress}


def run(fun: Callable[..., Any], bounds: Any = BOX, **options: Any) -> list[st.Result]:
    return [st.minimize(fun, bounds, **{"max_evals": 40, "seed": 1, "device": "cpu"} | options)]


def noisy() -> list[st.Result]:
    noise = np.random.default_rng(0)
    return run(lambda x: rippled_bowl(x) + noise.normal(), noisy=True)


def ask_and_tell() -> list[st.Result]:
    optimizer = st.Optimizer(BOX, max_evals=40, seed=1, device="cpu")
    while not optimizer.done:
        points = optimizer.ask(4)
        optimizer.tell(points[::-1], rippled_bowl(points[::-1]))
    return [optimizer.result()]


def many(method: str, max_evals: int) -> list[st.Result]:
    options = {"runs": 3, "max_evals": max_evals, "seed": 1, "device": "cpu"}
    return list(st.minimize_many(lambda x, run: rippled_bowl(x), BOX, method, **options))


def cases() -> dict[str, Callable[[], list[st.Result]]]:
    papers = {
        name: partial(
            run,
            two_bowls if method.several_objectives else rippled_bowl,
            method=name,
            n_objectives=2 if method.several_objectives else 1,
            max_evals=240,
        )
        for name, method in METHODS.items()
        if name not in ("triad", "mosaic")
    }
    defaults = {
        "plain": partial(run, rippled_bowl),
        "front": partial(run, two_bowls, n_objectives=2),
        "failures": partial(run, lambda x: np.nan if x[0] > 1 else rippled_bowl(x)),
        "constraints": partial(
            run, lambda x: (rippled_bowl(x), [x[0], x @ x - 4]), n_constraints=2, n_equalities=1
        ),
        "cheap constraint": partial(
            run, rippled_bowl, constraints={"type": "ineq", "fun": lambda x: 1 - x.sum()}
        ),
        "fit": partial(run, lambda x: np.r_[np.sin(x) - 0.3, x.sum()], n_residuals=5),
        "formula": partial(
            run,
            lambda x: {"wave": np.sin(x)},
            formulas={"worst": "max(abs(wave - 0.3))"},
            outputs={"worst": "minimize"},
        ),
        "mixed": partial(run, gearbox, MIXED, named=True),
        "noise": noisy,
        "coarse": partial(
            run, rippled_bowl, coarse=lambda x: rippled_bowl(x + 0.1), coarse_cost=0.2, max_evals=16
        ),
        "earlier results": partial(run, rippled_bowl, x0=np.eye(4), y0=rippled_bowl(np.eye(4))),
        "good start": partial(run, lambda x: np.sum((x - 1) ** 4), x0=[1.1, 0.9, 1.05, 1.1]),
        "restarts": partial(run, rippled_bowl, max_evals=300),
        "cases": partial(run, beam, BEAM, **ROBUST),
        "yield": partial(run, beam, BEAM, **ROBUST, scatter={"depth": "3%"}, min_yield=0.9),
        "batches": partial(run, rippled_bowl, vectorized=True, batch_size=4),
        "ask and tell": ask_and_tell,
        "many": partial(many, "auto", 30),
    }
    return (
        {f"paper: {name}": case for name, case in papers.items()}
        | {f"paper: many {name}": partial(many, name, 130) for name in ("gsga", "deso")}
        | {f"default: {name}": case for name, case in defaults.items()}
    )


class OperationCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return operation(*args, **kwargs or {})


def measure(case: Callable[[], list[st.Result]], count_operations: bool) -> dict[str, Any]:
    start = time.process_time()
    results = case()
    seconds = time.process_time() - start
    digest = hashlib.sha256()
    for result in results:
        digest.update(result.history.x.tobytes() + result.history.y.tobytes())
    record = {"history": digest.hexdigest(), "seconds": seconds}
    if count_operations:
        with OperationCounter() as counter:
            case()
        record["operations"] = counter.count
    return record


def main() -> int:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    now = {
        name: measure(case, count_operations="many" in name)
        for name, case in cases().items()
        if any(part in name for part in args.names)
    }
    if not args.file.exists():
        args.file.write_text(json.dumps(now, indent=1))
        return 0

    before = json.loads(args.file.read_text())
    changed = [name for name in now if now[name]["history"] != before[name]["history"]]
    for name, record in now.items():
        ratios = (
            f"{key} x{record[key] / before[name][key]:.2f}" for key in record if key != "history"
        )
        print(f"{name:28}", "CHANGED" if name in changed else "same   ", *ratios)
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main())
