"""How well a run's two models agreed."""

import numpy as np

from saea_torch.results.history import History


def agreement(fine: History, coarse: History) -> dict[str, float]:
    """By output, the rank correlation over the designs that both evaluated. NaN if it has none."""
    rows = {x.tobytes(): row for row, x in enumerate(coarse.x)}
    pairs = [(row, rows[key]) for row, x in enumerate(fine.x) if (key := x.tobytes()) in rows]
    ours, theirs = np.reshape(pairs, (-1, 2)).astype(int).T
    others = coarse._outputs()
    return {n: _correlation(y[ours], others[n][theirs]) for n, y in fine._outputs().items()}


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    from scipy import stats  # it is slow to import

    a, b = (values[np.isfinite(a) & np.isfinite(b)] for values in (a, b))
    if len(a) < 3 or np.ptp(a) == 0 or np.ptp(b) == 0:
        return float("nan")
    return float(stats.spearmanr(a, b).statistic)
