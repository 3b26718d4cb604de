"""How the local search compares points: by the objective plus a penalty on each violation."""

import numpy as np

from saea_torch._arrays import violations
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.ranking import HUGE


def merit(y: np.ndarray, penalties: np.ndarray, archive: Archive) -> np.ndarray:
    """Of outputs (..., 1 + constraints), as in `Archive.raw`. It is infinite if any is missing."""
    y = y.clip(-HUGE, HUGE)
    value = y[..., 0]
    if archive.constraints:
        excess = violations(y[..., 1:], archive.equalities, archive.tolerances * archive.units)
        value = value + excess @ np.nan_to_num(penalties).clip(max=HUGE)
    return np.where(np.isnan(value), np.inf, value)


def first_penalties(archive: Archive) -> np.ndarray:
    """At these, each constraint's usual spread counts as much as the objective's."""
    y = archive.raw[(abs(archive.raw) < HUGE).all(1)]
    if not len(y):
        return np.ones(archive.constraints)
    spreads = np.median(abs(y - np.median(y, 0)), 0) + 1e-100
    return spreads[0] / (spreads[1:] + 1e-3 * abs(y[:, 1:]).mean(0))
