"""How a run's two models relate, and the coarse results as the fine model would give them."""

import numpy as np
from torch import Tensor

from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.surrogates.correction import Correction

LEAST_PAIRS = 6  # fewer agree by chance too often
_PAIRS = 80  # the nearest to the best design
_HORIZON = 4  # times the distance that holds the least pairs; further ones would blur the detail
_USEFUL = 0.7  # the error with the coarse values must be below this share of that without
_MARGIN = 0.3  # kept from each limit, in errors of the nearest pairs


class Relation:
    """It rests on pairs (n, 2): the rows of designs that both models have evaluated."""

    def __init__(self, pairs: np.ndarray, fine: Archive, coarse: Archive) -> None:
        self.pairs, self._coarse = pairs, coarse
        self._correction: Correction | None = None
        self._corrected: dict[int, np.ndarray] = {}
        self.is_useful = self.is_alike = False
        if len(pairs) < LEAST_PAIRS:
            return
        self._centre = fine.x[int(pairs[fine.ranks[pairs[:, 0], 0].argmin(), 0])].clone()
        steps = fine.x[fine.indices(pairs[:, 0])] - self._centre
        distances = steps.norm(dim=1).cpu().numpy()
        near = distances.argsort()[:_PAIRS]
        near = near[distances[near] <= _HORIZON * distances[near[LEAST_PAIRS - 1]]][::-1]
        ours, theirs = _numbers(fine, pairs[near, 0]), _numbers(coarse, pairs[near, 1])
        self._correction = Correction.fit(
            steps[fine.indices(near)], *map(steps.new_tensor, (ours, theirs))
        )
        with_it, without, nearest = self._correction.misses.cpu().numpy()
        self._first = first = ours.shape[1] - fine.constraints  # residuals count as one output
        with_it, without = (np.append(m[:first].sum(), m[first:]) for m in (with_it, without))
        varies = np.append(
            np.ptp(ours[:, :first], axis=0).any(), np.ptp(ours[:, first:], axis=0) > 0
        )
        ratios = (with_it / (without + 1e-300))[varies].clip(max=1)
        self.is_useful = bool(varies.any() and ratios.mean() < _USEFUL)
        self._margins = _MARGIN * nearest * np.append(np.zeros(first), ~fine.equalities)
        # An objective need only rise with its twin. Limits and residuals must be near theirs.
        gaps, spreads = np.abs(ours - theirs).mean(0), ours.std(0)
        agrees = (
            gaps[:first].sum() <= spreads[:first].sum()
            if fine.residuals
            else np.cov(ours[:, 0], theirs[:, 0])[0, 1] > 0
        )
        self.is_alike = bool(agrees and (gaps <= spreads)[first:].all())

    def outputs(self) -> np.ndarray:
        """As the coarse archive's `raw`. An evaluation that lacks any output is NaN."""
        coarse = self._coarse
        if self._correction is None:
            return coarse.raw
        rows = np.flatnonzero(is_whole(coarse))
        if news := sorted(set(rows.tolist()) - self._corrected.keys()):
            steps = coarse.x[coarse.indices(news)] - self._centre
            found = self._correction(steps, steps.new_tensor(_numbers(coarse, np.array(news))))
            self._corrected.update(zip(news, found.cpu().numpy() + self._margins, strict=True))
        numbers, y = self._of(rows), np.nan * coarse.raw
        values = np.square(numbers[:, : self._first]).sum(1) if coarse.residuals else numbers[:, 0]
        y[rows] = np.column_stack([values, numbers[:, self._first :]])
        return y

    def numbers(self, rows: np.ndarray) -> Tensor:
        """Of a fit: the corrected residuals, and then the constraints. Call `outputs` first."""
        is_corrected = self._correction is not None
        return self._coarse.x.new_tensor(
            self._of(rows) if is_corrected else _numbers(self._coarse, rows)
        )

    def _of(self, rows: np.ndarray) -> np.ndarray:
        return np.reshape([self._corrected[row] for row in rows.tolist()], (-1, len(self._margins)))


def is_whole(archive: Archive) -> np.ndarray:
    return (np.abs(archive.raw) < 1e100).all(1)


def _numbers(archive: Archive, rows: np.ndarray) -> np.ndarray:
    """As the function returned them: a fit has its residuals in place of its value."""
    y = archive.raw[rows]
    return np.hstack([archive.residuals(rows).cpu().numpy(), y[:, 1:]]) if archive.residuals else y
