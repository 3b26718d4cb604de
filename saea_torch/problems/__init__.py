"""Test functions and applications, by name."""

from saea_torch import _checks
from saea_torch.problems import airfoil, cec2005, classic, constrained, multi_objective
from saea_torch.problems.lennard_jones import lennard_jones
from saea_torch.problems.problem import Problem

__all__ = ["Problem", "get", "names"]

_FIXED_SIZE = ("airfoil", *constrained.FUNCTIONS)
_DEFAULT_DIM = 30


def names() -> list[str]:
    """The names that `get` takes."""
    cec = (f"cec05-f{number}" for number in cec2005.NUMBERS)
    return [*classic.FUNCTIONS, *cec, "lennard-jones", *_FIXED_SIZE, *multi_objective.FUNCTIONS]


@_checks.suggests_options
def get(name: str, dim: int | None = None, *, shift: int | None = None) -> Problem:
    """A problem by name.

    Args:
        dim: The number of variables: by default the problem's usual one, or 30.
        shift: A seed that moves a classic function's minimum away from the centre of the box.
    """
    name = _checks.choice("problem", name, names())
    if shift is not None:
        shift = _checks.count("shift", shift, 0)
        if name not in classic.FUNCTIONS:
            raise ValueError(f"{name} takes no shift; only {', '.join(classic.FUNCTIONS)} do.")
    if name in _FIXED_SIZE:
        problem = airfoil.airfoil() if name == "airfoil" else constrained.constrained(name)
        if dim not in (None, problem.dim):
            raise ValueError(f"{name} has {problem.dim} variables, not {dim}.")
        return problem
    if name in multi_objective.FUNCTIONS:
        dim = multi_objective.FUNCTIONS[name][1] if dim is None else dim
        return multi_objective.multi_objective(name, _checks.count("dim", dim, 3, 1000))
    least = 1 if name in classic.FUNCTIONS and name != "rosenbrock" else 2
    dim = _checks.count("dim", _DEFAULT_DIM if dim is None else dim, least, 1000)
    if name in classic.FUNCTIONS:
        return classic.classic(name, dim, shift)
    if name == "lennard-jones":
        return lennard_jones(dim)
    return cec2005.cec2005(int(name.removeprefix("cec05-f")), dim)
