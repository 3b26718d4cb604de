"""Measuring noise, by repeated points, and ripples, by points on a line.

What a cubic misses along the line is taken for ripples, as it is for noise by Moré and Wild (2011).
"""

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import REPEAT, Step

LINE_POINTS = 7  # more give a surer verdict
_LINE_REACH = 0.15  # per variable, at most; a longer line takes wider waves for ripples
_ROUGH = 0.07  # the cubic's error, over the values' spread, above which there are ripples
_REPEAT_EVERY = 30  # evaluations
_MEMORY = 4  # repeats; the noise may shrink with the value
_FAINT = 15  # times the noise, by which the latest values must differ for it to be harmless


def repeat_is_due(repeats: np.ndarray, task: Task) -> bool:
    """The repeats (n, 2) are pairs of rows with the same point."""
    return len(repeats) == 0 or len(task.archive) >= repeats[-1, 1] + _REPEAT_EVERY


def add_repeats(repeats: np.ndarray, task: Task) -> Step[np.ndarray]:
    """Of the latest points. The best ones would be lucky, and overstate the noise."""
    count = 1 if len(repeats) else _MEMORY - 1
    rows = np.flatnonzero(task.archive.usable)[-count:]
    again = (yield REPEAT, task.x[rows]).cpu().numpy()
    return np.vstack([repeats, np.column_stack([rows, again])])


def level(repeats: np.ndarray, task: Task) -> float:
    """The objective's standard deviation now. It is constant, or in proportion to the value."""
    archive = task.archive
    values = archive.raw[repeats[archive.usable[repeats].all(1)], 0]
    if len(values) == 0:
        return 0.0
    errors = np.diff(values)[:, 0] / 2**0.5
    sizes = abs(values).mean(1) + 1e-300
    constant, share = (np.sqrt(np.mean(e**2)) for e in (errors, errors / sizes))
    if 2**0.5 * share * np.exp(np.log(sizes).mean()) < constant:  # by likelihood
        return float(share * np.median(abs(archive.raw[latest_rows(task)[-task.sample_size :], 0])))
    return float(np.sqrt(np.mean(errors[-_MEMORY:] ** 2)))


def could_mislead(repeats: np.ndarray, task: Task) -> bool:
    values = task.values[latest_rows(task)]
    return bool(np.median(values) - values.min() <= _FAINT * level(repeats, task))


def latest_rows(task: Task) -> np.ndarray:
    return np.flatnonzero(task.archive.usable)[-(task.dim + 2 * task.sample_size) :]


def random_line(middle: np.ndarray, rng: Random) -> np.ndarray:
    direction = rng.numpy.uniform(-_LINE_REACH, _LINE_REACH, len(middle))
    places = np.linspace(-1, 1, LINE_POINTS)[:, None]
    return middle.clip(_LINE_REACH, 1 - _LINE_REACH) + places * direction


def ripple_height(line: np.ndarray, task: Task) -> float:
    """Along the rows of a line, or 0 if there are none. Steps are ripples; failures hide any."""
    if not task.archive.usable[line].all():
        return 0.0
    along, places = task.values[line], np.linspace(-1, 1, len(line))
    misses = along - np.polynomial.Polynomial.fit(places, along, 3)(places)
    height = float(np.sqrt(2 * np.mean(misses**2)))
    values = task.values[task.archive.usable]
    spread = np.median(abs(values - np.median(values))) + along.std()
    has_steps = len(set(along)) < len(line)
    return height + 1e-300 if has_steps or height > _ROUGH * spread else 0.0
