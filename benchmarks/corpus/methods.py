"""The methods that run on the test part, and how a problem is stated to each."""

from functools import partial
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import released, rivals
from benchmarks.common.provenance import outside
from benchmarks.corpus import frozen
from benchmarks.corpus.sources import FIT, LIMITED, MAXIMUM, VALUE, Simulation
from saea_torch.formulation.outputs import Goal

AUTO, VALUE_ALONE, AS_FUNCTION, AS_TEXT = "auto", "value alone", "as a function", "as text"
RIVALS = RELEASE, SLSQP, COBYQA, DFO_LS = released.FOURTH, "SLSQP", "COBYQA", "DFO-LS"

_TEXTS = {FIT: "sum(square(y))", MAXIMUM: "max(y)"}
_FUNCTIONS = {FIT: lambda v: v["y"].square().sum(), MAXIMUM: lambda v: v["y"].amax()}


def _statement(simulation: Simulation, label: str) -> dict[str, Any]:
    """The `outputs` and `formulas` of `minimize`."""
    kind, sizes = simulation.kind, simulation.sizes()
    limits = {"g": st.Limit(max=0), "h": st.Limit(equals=0, tolerance=Goal().tolerance)}
    limits = {name: limit for name, limit in limits.items() if name in sizes}
    if kind == LIMITED and label == AS_FUNCTION:
        limits["worst"] = limits.pop("g")
        formulas = {"worst": lambda v: v["g"].amax()}
        return {"outputs": {"y": "minimize", **limits}, "formulas": formulas}
    if kind in (VALUE, LIMITED) or label == VALUE_ALONE:
        return {"outputs": {"y": "minimize", **limits}}
    if kind == FIT and label in (AUTO, RELEASE):
        return {"outputs": {"y": st.Fit(np.zeros(sizes["y"])), **limits}}
    formula = (_FUNCTIONS if label == AS_FUNCTION else _TEXTS)[kind]
    return {"outputs": {"f": "minimize", **limits}, "formulas": {"f": formula}}


def _stated(label: str, name: str, fun: Any, bounds: np.ndarray, budget: int, seed: int) -> Any:
    """Today's default or the release's. Without its array, a limit is one on the worst entry."""
    simulation = frozen.simulations()[name]

    def figures(x: np.ndarray) -> dict[str, Any]:
        fun(x)  # the study counts and scores the run by these calls
        found = simulation.figures(x)
        if label == VALUE_ALONE:
            found["y"] = simulation.value(found["y"])
            if simulation.kind == LIMITED:
                found["g"] = found["g"].max()
        return found

    options = {"max_evals": budget, "seed": seed, **_statement(simulation, label)}
    if label == RELEASE:
        return released.minimize(figures, bounds, commit=RELEASE, **options)
    return st.minimize(figures, bounds, device="cpu", progress=False, **options)


def _dfo_ls(name: str, fun: Any, *arguments: Any) -> None:
    def residuals(x: np.ndarray) -> np.ndarray:
        fun(x)
        return frozen.simulations()[name].figures(x)["y"]

    rivals.dfo_ls(residuals, *arguments)


def method(label: str, name: str) -> Any:
    """That method on that problem, as a study calls it, or None if it does not apply."""
    simulation = frozen.simulations()[name]
    kind, sizes = simulation.kind, simulation.sizes()
    inequalities, equalities = sizes.get("g", 0), sizes.get("h", 0)
    if label == SLSQP:
        return outside(partial(rivals.slsqp, equalities=equalities))
    if label == COBYQA:
        lowest = np.repeat([-np.inf, 0], [inequalities, equalities])
        return rivals.scipy_with_restarts(COBYQA, len(lowest) > 0, lowest=lowest)
    if label == DFO_LS:
        is_free = kind == FIT and not inequalities + equalities
        return outside(partial(_dfo_ls, name)) if is_free else None
    if label == RELEASE:
        return outside(partial(_stated, label, name))
    applies = label == AUTO or (kind == FIT if label == AS_TEXT else kind != VALUE)
    return partial(_stated, label, name) if applies else None
