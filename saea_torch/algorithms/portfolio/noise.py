"""How noisy the objective is, from points that are evaluated twice."""

from typing import NamedTuple

import numpy as np

from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import REPEAT, Step

_EVERY = 30  # evaluations between repeats
_MEMORY = 4  # pairs; the noise may shrink with the value
_FAINT = 15  # times the noise, by which the latest values must differ for it to be harmless


class RepeatedPairs(NamedTuple):
    pairs: np.ndarray = np.zeros((0, 2), int)  # rows with the same point

    def is_due(self, task: Task) -> bool:
        return len(self.pairs) == 0 or len(task.archive) >= self.pairs[-1, 1] + _EVERY

    def with_more(self, task: Task) -> Step["RepeatedPairs"]:
        """Of the latest points. The best ones would be lucky, and overstate the noise."""
        archive = task.archive
        rows = np.flatnonzero(archive.usable)[-(1 if len(self.pairs) else _MEMORY - 1) :]
        again = (yield REPEAT, archive.x[archive.indices(rows)]).cpu().numpy()
        return RepeatedPairs(np.vstack([self.pairs, np.column_stack([rows, again])]))

    def level(self, task: Task) -> float:
        """The objective's standard deviation now. It is constant, or in proportion to the value."""
        archive = task.archive
        if len(pairs := self.pairs[archive.usable[self.pairs].all(1)]) == 0:
            return 0.0
        drawn = archive.raw[pairs, 0]
        errors, sizes = np.diff(drawn)[:, 0] / 2**0.5, abs(drawn).mean(1) + 1e-300
        constant, share = (np.sqrt(np.mean(e**2)) for e in (errors, errors / sizes))
        if 2**0.5 * share * np.exp(np.log(sizes).mean()) < constant:  # by likelihood
            return float(share * np.median(abs(archive.raw[latest(task)[-task.block :], 0])))
        return float(np.sqrt(np.mean(errors[-_MEMORY:] ** 2)))

    def could_mislead(self, task: Task) -> bool:
        values = task.values[latest(task)]
        return bool(np.median(values) - values.min() <= _FAINT * self.level(task))


def latest(task: Task) -> np.ndarray:
    return np.flatnonzero(task.archive.usable)[-(task.dim + 2 * task.block) :]
