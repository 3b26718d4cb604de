"""Finding points that meet the cheap constraints, which may be flat, stepped or discontinuous."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse

from saea_torch.formulation.cheap_constraints.projection import project
from saea_torch.formulation.cheap_constraints.region import Region
from saea_torch.formulation.problem import Formulation

_FACES = 3  # tried for one point; each costs a projection
_PROJECTED_STARTS = 12
_RANDOM_MOVES = 20_000  # in the search for a first point


def first_point(region: Region) -> np.ndarray:
    """Any point of the region, when none is known."""
    for x in region.samples:
        if region.contains(x):
            return x
    for x in region.samples[:_PROJECTED_STARTS]:
        if (found := try_to_project(region, x)) is not None:
            return found
    if (found := _by_random_moves(region)) is not None:
        return found
    raise ValueError(
        "The constraints seem to leave no point within the bounds: no search found one. "
        "If you know such a point, pass it as x0."
    )


def move_inside(region: Region, x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A point of the region near x (D,), given some (n, D) that are in it."""
    if region.contains(x):
        return x
    if (found := try_to_project(region, x)) is not None:
        return found
    space = region.space
    target = space.to_unit(x[None])

    def nearest_of(points: np.ndarray) -> np.ndarray:
        return points[np.square(space.to_unit(points) - target).sum(1).argmin()]

    anchor = nearest_of(known)
    at_bound = (anchor == space.low) | (anchor == space.high)
    held = space.discrete | at_bound
    ways = [
        _bisect(region, anchor, x),
        _bisect(region, _cross_over(region, anchor, x), x),
        project(region, np.where(held, anchor, x), held),
    ]
    return nearest_of(np.array(list(filter(region.contains, ways))))


def round_inside(x: np.ndarray, formulation: Formulation, known: np.ndarray) -> np.ndarray:
    """x (D,) as a program's files round it. It moves inward until that is allowed."""
    if (round_to_template := formulation.round_to_template) is None:
        return x
    space, region = formulation.space, formulation.region
    inward = [(space.low + space.high) / 2]
    if region:
        inward += [known.mean(0), *filter(region.contains, region.samples)][:5]
    held = space.discrete | space.is_input | space.absent(x)
    for share, target in itertools.product((0, *np.logspace(-14, -1, 27)), inward):
        rounded = round_to_template(np.where(held, x, x + share * (target - x)))
        if formulation.allows(rounded):
            return rounded
    raise ValueError(
        "With the few digits that its placeholders leave, a design cannot meet the bounds and the "
        "cheap constraints. Widen the fields."
    )


def try_to_project(region: Region, x: np.ndarray) -> np.ndarray | None:
    """A point of the region near x (D,), if one of the projections reaches it."""
    return next(filter(region.contains, _projections(region, x)), None)


def _projections(region: Region, x: np.ndarray) -> Iterator[np.ndarray]:
    space = region.space
    yield (found := project(region, x, space.enumerated))
    if space.discrete.any():
        if len(region.matrix):
            yield (found := _nearest_on_the_steps(region, found))
        yield project(region, found, space.discrete)
        yield project(region, x, space.discrete)
    # A count, such as of ingredients, has no slope. It changes where variables reach a bound.
    share = (x - space.low) / np.where(space.free, space.high - space.low, 1)
    movable = space.free & ~space.categorical
    lowest_first = np.where(movable, share, np.inf).argsort().argsort()

    def with_lows(count: int) -> np.ndarray:
        return np.where(lowest_first < count, space.low, x)

    counts = np.arange(1, movable.sum() + 1)
    violations = [region.excess(with_lows(count)).clip(0).sum() for count in counts]
    for count in counts[np.equal(violations, min(violations, default=0))][:_FACES]:
        yield with_lows(count)
        yield project(region, with_lows(count), space.enumerated | (lowest_first < count))


def _nearest_on_the_steps(region: Region, x: np.ndarray) -> np.ndarray:
    """The nearest point in the 1-norm that meets the linear constraints.

    The programme's unknowns are z, of the point low + size · z, and then its distances from x.
    """
    space = region.space
    eye, zeros = sparse.eye_array(len(x)), np.zeros_like(x)
    widths = np.where(space.free, space.high - space.low, 1)
    size = np.where(space.step > 0, space.step, widths)
    z = (x - space.low) / size
    matrix = region.matrix
    offset, count = matrix @ space.low, len(matrix)
    in_steps = np.hstack([matrix * size, 0 * matrix])
    rows = [(in_steps, region.low[:count] - offset, region.high[:count] - offset)]
    rows += [(sparse.hstack([eye, -eye]), -np.inf, z), (sparse.hstack([eye, eye]), z, np.inf)]
    top = np.rint((space.high - space.low) / size)
    catalogue = space.enumerated & ~space.categorical
    lowest, highest = np.where(catalogue, z, 0), np.where(catalogue, z, top)
    found = optimize.milp(
        np.append(zeros, size / widths),
        integrality=np.append(space.step > 0, zeros),
        bounds=optimize.Bounds(np.append(lowest, zeros), np.append(highest, top)),
        constraints=[optimize.LinearConstraint(*row) for row in rows],
        options={"node_limit": 1000},
    )
    return x if found.x is None else space.nearest(space.low + size * found.x[None, : len(x)])[0]


def _bisect(region: Region, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The last point of the region on the way out."""
    space = region.space
    inner, outer = space.to_unit(np.array([inside, np.where(space.categorical, inside, outside)]))
    for _ in range(20):
        middle = (inner + outer) / 2
        if region.contains(point := space.from_unit(middle[None])[0]):
            inner, inside = middle, point
        else:
            outer = middle
    return inside


def _cross_over(region: Region, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """`inside`, with as many of the other's values as the region allows, one or two at a time."""
    rng = np.random.default_rng(np.frombuffer(outside.tobytes(), np.uint32))
    for count in (1, 2, 2, 1):
        order = rng.permutation(np.flatnonzero(inside != outside))
        for start in range(0, len(order), count):
            trial, taken = inside.copy(), order[start : start + count]
            trial[taken] = outside[taken]
            inside = trial if region.contains(trial) else inside
    return inside


def _by_random_moves(region: Region) -> np.ndarray | None:
    """Redraw a variable or two, often at a bound, and keep each move that violates no more."""
    space, rng = region.space, np.random.default_rng(0)
    x = min(region.samples, key=region.violation)
    least = region.violation(x)
    for drawn in space.from_unit(rng.uniform(-0.2, 1.2, (_RANDOM_MOVES, space.dim))):
        trial = np.where(rng.random(len(x)) < 1.5 / len(x), drawn, x)
        if (violation := region.violation(trial)) <= least:
            x, least = trial, violation
        if least == 0:
            return x
    return try_to_project(region, x)
