"""Which methods of a study differ."""

from typing import Any

import numpy as np

from saea_torch.plots.canvas import axes, literal
from saea_torch.results.ranks import friedman


def critical_difference(runs: Any, ax: Any = None) -> Any:
    """Each method's mean rank in `compare`'s runs. A bar joins those that Nemenyi's test at 5%
    cannot tell apart."""
    methods = list(dict.fromkeys(runs["method"]))
    test, ax = friedman(runs, methods), axes(ax)
    order = test.ranks.argsort(stable=True)
    ranks, places = test.ranks[order], np.arange(len(order))
    ax.hlines(places, 1, ranks, "0.8", linewidth=1)
    ax.plot(ranks, places, "o")
    ends = ranks.searchsorted(ranks + test.critical_difference, "right") - 1
    groups = np.flatnonzero((ends > places) & (np.diff(ends, prepend=-1) > 0))
    ax.hlines(
        len(order) + 0.3 * np.arange(len(groups)), ranks[groups], ranks[ends[groups]], "k", lw=3
    )
    ax.set_yticks(places, [literal(str(methods[k])) for k in order])
    ax.set_xlabel(f"mean rank; the critical difference is {test.critical_difference:.2f}")
    ax.set(xlim=(0.9, len(order) + 0.1), ylim=(len(order) + 0.3 * len(groups), -0.5))
    return ax
