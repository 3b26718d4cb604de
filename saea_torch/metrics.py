"""How good a Pareto front is. Fronts are (n, k), and all objectives are minimised."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from saea_torch._arrays import real_array
from saea_torch._imports import import_dependency

__all__ = ["generational_distance", "hypervolume_ratio", "maximum_spread", "non_dominated"]

EXACT_OBJECTIVES = 5  # beyond these, the cost of an exact hypervolume explodes with the points
_EXACT_WORK = 1e6  # that cost, as n^(k/2), up to which a ratio is exact all the same


def non_dominated(y: Any) -> np.ndarray:
    """A mask (n,) of the rows that no other row beats. Of equal rows, one is kept."""
    return np.asarray(import_dependency("moocore").is_nondominated(_front(y, "y")))


def generational_distance(front: Any, true_front: Any) -> float:
    """The root mean square distance from the front's points to the true front. 0 is best."""
    front, true_front = _pair(front, true_front)
    return float(np.sqrt(np.mean(KDTree(true_front).query(front)[0] ** 2)))


def maximum_spread(front: Any, true_front: Any) -> float:
    """The root mean square share of each objective's true range that is covered. 1 is best."""
    front, true_front = _pair(front, true_front)
    low, high = true_front.min(0), true_front.max(0)
    covered = np.minimum(front.max(0), high) - np.maximum(front.min(0), low)
    return float(np.sqrt(np.mean((covered.clip(min=0) / (high - low)) ** 2)))


def hypervolume_ratio(front: Any, true_front: Any, reference: Any = None) -> float:
    """The volume that the front dominates, over the true front's. 1 is best.

    Volumes end at `reference` (k,): by default the true front's worst corner, plus 10% of its size.
    They are exact for up to five objectives, and for small fronts. Otherwise they are estimated
    along fixed directions, and the ratio is good to about 1%.
    """
    front, true_front = _pair(front, true_front)
    if reference is None:
        reference = reference_point(true_front)
    reference = real_array(reference, "reference")
    moocore, count = import_dependency("moocore"), front.shape[1]
    if count <= EXACT_OBJECTIVES or max(len(front), len(true_front)) <= _EXACT_WORK ** (2 / count):
        ours, true = (moocore.hypervolume(y, ref=reference) for y in (front, true_front))
        return float(ours / true)
    # The directions are spread evenly, which suits only objectives of like size.
    size = np.abs(reference - true_front.min(0)).clip(min=np.finfo(float).tiny)
    scaled = ((y - reference) / size for y in (front, true_front))
    ours, true = (hypervolume(y, np.zeros(count), samples=200_000) for y in scaled)
    return ours / true


def reference_point(y: np.ndarray) -> np.ndarray:
    extent = np.ptp(y, axis=0)
    return y.max(0) + 0.1 * np.where(extent > 0, extent, 1 + np.abs(y[0]))


def hypervolume(front: np.ndarray, reference: np.ndarray, samples: int = 20_000) -> float:
    """Exact up to five objectives. Beyond that it is sampled, as the cost would explode."""
    front = front[(front < reference).all(1)]
    if len(front) == 0:
        return 0.0
    moocore = import_dependency("moocore")
    if len(reference) <= EXACT_OBJECTIVES:
        return float(moocore.hypervolume(front, ref=reference))
    return float(moocore.hv_approx(front, ref=reference, nsamples=samples))


def _front(y: Any, what: str) -> np.ndarray:
    y = real_array(y, what)
    if y.ndim != 2 or len(y) == 0 or not np.isfinite(y).all():
        raise ValueError(f"{what} must be finite numbers of shape (n, k), got shape {y.shape}.")
    return y


def _pair(front: Any, true_front: Any) -> tuple[np.ndarray, np.ndarray]:
    front, true_front = _front(front, "front"), _front(true_front, "true_front")
    if front.shape[1] != true_front.shape[1]:
        raise ValueError(f"The fronts have {front.shape[1]} and {true_front.shape[1]} objectives.")
    return front, true_front
