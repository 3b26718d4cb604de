"""A problem with cases and scatter whose answers are known in closed form.

Minimise a + b, with a + 2 b >= load and 2 a + b >= 6 - load. With the loads 2 and 4 both sides are
4, and the optimum is 8/3 at a = b = 4/3.
"""

import numpy as np
from scipy import stats

import saea_torch as st

OPTIMUM = 8 / 3
CASES = {"light": {"load": 2}, "usual": {"load": 3}, "heavy": {"load": 4}}
PROBLEM = {
    "bounds": {"a": (0, 5), "b": (0, 5)},
    "outputs": {"cost": "minimize", "lift": st.Limit(min=0), "grip": st.Limit(min=0)},
    "named": True,
}


def plate(p):
    a, b, load = p["a"], p["b"], p.get("load", 3)
    return {"cost": a + b, "lift": a + 2 * b - load, "grip": 2 * a + b - 6 + load}


def true_yield(p, sigma):
    """Over the three cases, if a and b scatter by sigma."""
    room = np.array([p["a"] + 2 * p["b"], 2 * p["a"] + p["b"]]) - 4
    return stats.multivariate_normal(cov=sigma**2 * np.array([[5, 4], [4, 5]])).cdf(room)


def solve(fun=plate, **options):
    return st.minimize(fun, **PROBLEM | {"cases": CASES, "max_evals": 50, "seed": 0} | options)


class Counted(list):
    """A function that keeps what it was called with."""

    def __init__(self, fun=plate):
        self._fun = fun

    def __call__(self, p):
        self.append(dict(p))
        return self._fun(p)
