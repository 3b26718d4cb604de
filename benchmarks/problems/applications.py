"""Real problems, through the packages that hold them. docs/evidence/quality.md credits them."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import saea_torch as st
from saea_torch.problems import Problem

EPISODE = 200  # steps of a walking robot


def from_bocode(name: str, **options: Any) -> Problem:
    """bocode maximises, and its constraints hold at <= 0."""
    import bocode
    import torch

    theirs = bocode.get_problem(name)(**options)

    def function(x: np.ndarray) -> np.ndarray:
        values, g = theirs.evaluate(torch.tensor(x)[None])
        y = np.append(-values[0].numpy(), [] if g is None else g[0].numpy())
        return y if len(y) > 1 else y[0]

    bounds, counts = np.array(theirs.bounds, float), (theirs.num_objectives, theirs.num_constraints)
    return Problem(name, function, bounds, n_objectives=counts[0], n_constraints=counts[1])


def push() -> Problem:
    """Two robot hands push two objects. Its jitter is frozen, so a point has one value."""
    import bocode

    theirs = bocode.get_problem("RobotPush")()
    reward = sys.modules[type(theirs).__module__].PushReward()

    def function(x: np.ndarray) -> float:
        state = np.random.get_state()
        np.random.seed(0)
        value = -reward(x)
        np.random.set_state(state)
        return value

    return Problem("push", function, np.array(theirs.bounds, float))


def walking(robot: str, episodes: Callable[[], int] = lambda: 0) -> Problem:
    """Minus the reward of a linear policy, in the episode whose seed `episodes` gives."""
    import gymnasium

    world = gymnasium.make(robot).unwrapped
    shape = (*world.action_space.shape, *world.observation_space.shape)

    def function(x: np.ndarray) -> float:
        gains, (seen, _), total = x.reshape(shape), world.reset(seed=episodes()), 0.0
        for _ in range(EPISODE):
            seen, reward, fallen, *_ = world.step((gains @ seen).clip(-1, 1))
            total += reward
            if fallen:
                break
        return -total

    return Problem(robot, function, np.tile([-1.0, 1.0], (np.prod(shape), 1)))


def trajectory(mission: str) -> Problem:
    """The velocity change that a space mission needs, in km/s."""
    from fcmaes import astro

    theirs = getattr(astro, mission)()
    return Problem(mission, theirs.fun, np.column_stack([theirs.bounds.lb, theirs.bounds.ub]))


def wing_section() -> Problem:
    """100 times the mean drag of a Kulfan section at three angles, each with a lift to reach."""
    import neuralfoil

    lifts, stations = np.array([0.6, 0.9, 1.2]), np.array([0.33, 0.9])
    binomials = np.array([1, 7, 21, 35, 35, 21, 7, 1])
    powers, x = np.arange(8), stations[:, None]
    basis = x**0.5 * (1 - x) * binomials * x**powers * (1 - x) ** (7 - powers)

    def function(v: np.ndarray) -> np.ndarray:
        shape = {"upper_weights": v[:8], "lower_weights": v[8:16], "leading_edge_weight": v[16]}
        air = neuralfoil.get_aero_from_kulfan_parameters(
            shape | {"TE_thickness": 0.0}, alpha=v[17:], Re=5e5, model_size="medium"
        )
        thin = [0.128, 0.014] - basis @ (v[:8] - v[8:16])
        limits = [lifts - air["CL"], -0.133 - air["CM"], 0.9 - air["analysis_confidence"], thin]
        return np.concatenate([[100 * air["CD"].mean()], *limits])

    bounds = [(0.05, 0.5)] * 8 + [(-0.3, 0.2)] * 8 + [(-0.5, 0.5)] + [(-2, 12)] * 3
    return Problem("airfoil", function, np.array(bounds, float), n_constraints=11)


TUNED: dict[str, Callable[[], Problem]] = {
    "rover": lambda: from_bocode("Rover", dim=60),
    "push": push,
    "hopper": lambda: walking("Hopper-v5"),
    "cassini-2": lambda: trajectory("Cassini2"),
    "lennard-jones": lambda: st.problems.get("lennard-jones", 30),
    "airfoil": wing_section,
    "truss-72": lambda: from_bocode("Truss72D_FourForces"),
    "refrigeration": lambda: from_bocode("CEC2020_p16"),
}
SET_ASIDE: dict[str, Callable[[], Problem]] = {
    "messenger": lambda: trajectory("Messenger"),
    "walker": lambda: walking("Walker2d-v5"),
    "truss-25": lambda: from_bocode("Truss25D"),
    "inverter": lambda: from_bocode("CEC2020_p47_PS"),
}


@cache
def get(name: str) -> Problem:
    return (TUNED | SET_ASIDE)[name]()
