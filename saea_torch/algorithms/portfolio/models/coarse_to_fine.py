"""How a run's two models relate, and the coarse results as the fine model would give them."""

import copy

import numpy as np
from torch import Tensor

from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.formulation.formulas.composite import RESIDUALS, Block
from saea_torch.surrogates.correction import Correction

LEAST_PAIRS = 6  # fewer agree by chance too often
_PAIRS = 80  # the nearest to the best design
_HORIZON = 4  # times the distance that holds the least pairs; further ones would blur the detail
_USEFUL = 0.7  # the error with the coarse values must be below this share of that without
_MARGIN = 0.3  # kept from each limit, in errors of the nearest pairs


class CoarseToFine:
    """It rests on pairs (n, 2): the rows of designs that both models have evaluated.

    Attributes:
        is_useful: Whether the coarse values help to predict the fine ones.
        is_alike: Whether the coarse model can stand for the fine one without a correction.
    """

    def __init__(self, pairs: np.ndarray, fine: Archive, coarse: Archive) -> None:
        self.pairs, self._coarse = pairs, coarse
        self._correction: Correction | None = None
        self._corrected: dict[int, np.ndarray] = {}  # by coarse row
        self.is_useful = self.is_alike = False
        if len(pairs) < LEAST_PAIRS:
            return
        self._centre = fine.x[int(pairs[fine.ranks[pairs[:, 0], 0].argmin(), 0])].clone()
        steps = fine.x[fine.indices(pairs[:, 0])] - self._centre
        distances = steps.norm(dim=1).cpu().numpy()
        near = distances.argsort()[:_PAIRS]
        near = near[distances[near] <= _HORIZON * distances[near[LEAST_PAIRS - 1]]][::-1]
        y_fine, y_coarse = _outputs(fine, pairs[near, 0]), _outputs(coarse, pairs[near, 1])
        self._correction = Correction.fit(
            steps[fine.indices(near)], steps.new_tensor(y_fine), steps.new_tensor(y_coarse)
        )
        with_coarse, without, nearest = self._correction.misses.cpu().numpy()
        self._first_constraint = first = y_fine.shape[1] - fine.constraints
        self._margins = _MARGIN * nearest * np.append(np.zeros(first), ~fine.equalities)

        def pooled(values: np.ndarray) -> np.ndarray:  # a fit's residuals count as one output
            return np.append(values[:first].sum(), values[first:])

        varies = pooled(np.ptp(y_fine, axis=0)) > 0
        ratios = (pooled(with_coarse) / (pooled(without) + 1e-300))[varies].clip(max=1)
        self.is_useful = bool(varies.any() and ratios.mean() < _USEFUL)
        agrees = pooled(np.abs(y_fine - y_coarse).mean(0)) <= pooled(y_fine.std(0))
        if not fine.residuals:  # the two objectives need only rise together
            agrees[0] = np.cov(y_fine[:, 0], y_coarse[:, 0])[0, 1] > 0
        self.is_alike = bool(agrees.all())

    def correct(self, view: Archive | None = None) -> Archive:
        """Bring that copy of the coarse archive, or a new one, up to date with corrected values."""
        coarse = self._coarse
        view = copy.copy(coarse) if view is None else view
        view.follow(coarse, coarse.raw if self._correction is None else self._corrected_raw())
        if coarse.residuals and coarse.composite:  # a fit keeps its residuals
            count = coarse.composite.goal.n_residuals
            blocks = {RESIDUALS: Block(0, (count,))}
            blocks |= {f"#{1 + k}": Block(count + k, ()) for k in range(coarse.constraints)}
            view.composite = coarse.composite._replace(blocks=blocks)
            view.modelled_outputs = self._modelled_outputs
        return view

    def _corrected_raw(self) -> np.ndarray:
        """As the coarse archive's `raw`. An evaluation that lacks any output is NaN."""
        coarse, first = self._coarse, self._first_constraint
        rows = np.flatnonzero(has_all_outputs(coarse))
        y = self._corrected_outputs(rows)
        values = np.square(y[:, :first]).sum(1) if coarse.residuals else y[:, 0]
        raw = np.full_like(coarse.raw, np.nan)
        raw[rows] = np.column_stack([values, y[:, first:]])
        return raw

    def _modelled_outputs(self, rows: np.ndarray) -> Tensor:
        return self._coarse.x.new_tensor(self._corrected_outputs(rows))

    def _corrected_outputs(self, rows: np.ndarray) -> np.ndarray:
        coarse = self._coarse
        if self._correction is None:
            return _outputs(coarse, rows)
        if new := sorted(set(rows.tolist()) - self._corrected.keys()):
            steps = coarse.x[coarse.indices(new)] - self._centre
            y = self._correction(steps, steps.new_tensor(_outputs(coarse, np.array(new))))
            self._corrected.update(zip(new, y.cpu().numpy() + self._margins, strict=True))
        return np.reshape([self._corrected[row] for row in rows.tolist()], (-1, len(self._margins)))


def has_all_outputs(archive: Archive) -> np.ndarray:
    return (np.abs(archive.raw) < 1e100).all(1)


def _outputs(archive: Archive, rows: np.ndarray) -> np.ndarray:
    """As the function returned them: a fit has its residuals in place of its value."""
    y = archive.raw[rows]
    return np.hstack([archive.residuals(rows).cpu().numpy(), y[:, 1:]]) if archive.residuals else y
