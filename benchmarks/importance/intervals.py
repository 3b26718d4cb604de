"""Do the 95% intervals of `result.surrogate("all")` hold the truth?

The model's constants were tuned on other problems: the amplifier example, g06, g07, Rosenbrock, a
beam and an antenna with array outputs, and the corpus's trusses, reactors, beams, circuits, heat,
lenses and low-pass filter.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import saea_torch as st
from benchmarks.common.tables import markdown
from benchmarks.corpus.problems import family
from benchmarks.problems import formulas

BUDGET, SEED, SAMPLES = 300, 200, 200
OF_THE_LIBRARY = "truss", "airfoil", "g09", "g10"
OF_THE_CORPUS = {
    "epidemics": "closures-16",
    "wind": "layout-24",
    "antennas": "taper-40",
    "water": "reservoirs-48",
    "control": "dampers-24",
    "mufflers": "compact-silencer-16",
    "magnets": "scanner",
    "pulses": "inversion-20",
}
REGIONS = "Within 1%", "Within 5%", "Whole box", "Slices"


class Simulator(NamedTuple):
    name: str
    simulate: Callable[[np.ndarray], dict[str, Any]]
    bounds: np.ndarray
    outputs: dict[str, Any]


def simulators() -> Iterator[Simulator]:
    for name in OF_THE_LIBRARY:
        yield _by_name(st.problems.get(name))
    for field, name in OF_THE_CORPUS.items():
        yield _by_name(next(problem for problem in family(field) if problem.name == name))
    yield _with_a_field("plate", formulas.plate(16), 16, limit=4)
    yield _with_a_field("tower", formulas.tower(12), 12, limit=3)


def _by_name(problem: st.problems.Problem) -> Simulator:
    """Each constraint is an output of its own."""
    limits = {f"g{k}": st.Limit(max=0) for k in range(problem.n_constraints)}
    outputs = {"cost": "minimize", **limits}

    def simulate(x: np.ndarray) -> dict[str, Any]:
        return dict(zip(outputs, np.ravel(problem.function(x)), strict=True))

    return Simulator(problem.name, simulate, problem.bounds, outputs)


def _with_a_field(
    name: str, field: Callable[[np.ndarray], np.ndarray], dim: int, limit: float
) -> Simulator:
    """The least material for which an array keeps its limit."""
    outputs = {"cost": "minimize", "field": st.Limit(max=limit)}
    bounds = np.tile([0.0, 1.0], (dim, 1))
    return Simulator(name, lambda x: {"cost": x.mean(), "field": field(x)}, bounds, outputs)


def questions(answer: np.ndarray, bounds: np.ndarray) -> Iterator[np.ndarray]:
    """For each of the `REGIONS`. A slice moves one variable of the answer over its whole range."""
    rng, (low, high) = np.random.default_rng(SEED), bounds.T
    shape = SAMPLES, len(answer)
    for share in (0.01, 0.05):
        yield (answer + share * (high - low) * rng.uniform(-1, 1, shape)).clip(low, high)
    yield (anywhere := rng.uniform(low, high, shape))
    yield np.where(
        np.arange(len(answer)) == rng.integers(len(answer), size=(SAMPLES, 1)), anywhere, answer
    )


def scores(simulator: Simulator) -> np.ndarray:
    """(regions, 2, outputs): the share that is held, and the median width over the range."""
    result = st.minimize(
        simulator.simulate,
        simulator.bounds,
        outputs=simulator.outputs,
        max_evals=BUDGET,
        seed=SEED,
        progress=False,
    )
    model, found = result.surrogate("all"), []
    for x in questions(result.x, simulator.bounds):
        (low, high), values = model.predict_interval(x), list(map(simulator.simulate, x))
        held, widths = [], []
        for name in model.outputs:
            truth = np.array([own[name] for own in values])
            is_known, rounding = np.isfinite(truth), 1e-9 * np.abs(truth)
            holds = (low[name] - rounding <= truth) & (truth <= high[name] + rounding)
            span = np.nanmax(truth, 0) - np.nanmin(truth, 0) + 1e-300
            held.append(holds[is_known].mean())
            widths.append(np.median((high[name] - low[name]) / span))
        found.append([held, widths])
    return np.array(found)


def intervals() -> str:
    each = []
    for simulator in simulators():
        each.append(own := scores(simulator))
        print(f"{simulator.name}: {own[:, 0].mean(1).round(3)}, least {own[:, 0].min(1).round(2)}")
    rows = []
    for k, region in enumerate(REGIONS):
        by_problem = [own[k, 0].mean() for own in each]
        held, widths = np.hstack([own[k] for own in each])
        shares = f"{np.mean(by_problem):.1%}", f"{min(by_problem):.1%}"
        short = f"{(held < 0.9).sum()}/{len(held)}"
        rows.append([region, *shares, short, f"{np.median(widths):.2g}"])
    return markdown(["Region", "Held", "Worst problem", "Outputs under 90%", "Width"], rows)
