"""A fit of very many residuals, as one of as many residuals as the model has points.

A rotation changes no sum of squares, and n points span at most n directions.
"""

import numpy as np

from saea_torch.formulation.formulas.composite import RESIDUALS, Block, Composite

_LONG = 5000  # residuals; fewer are each given a warp of their own


def compressed(composite: Composite | None, y: np.ndarray) -> tuple[Composite | None, np.ndarray]:
    """For the modelled outputs y (n, m), of which the centre's come last. It may overwrite y."""
    long = composite.blocks.get(RESIDUALS) if composite else None
    if composite is None or long is None or long.end - long.start <= _LONG:
        return composite, y
    # Changes from the centre, each of length 1, or the Gram matrix would round the small ones away.
    residuals = y[:, long.start : long.end]
    residuals[:-1] -= residuals[-1]
    gram = residuals @ residuals.T
    lengths = np.sqrt(gram.diagonal())[:, None] + 1e-150
    variances, axes = np.linalg.eigh(gram / lengths / lengths.T)
    rotated = lengths * axes * np.sqrt(variances.clip(0))
    rotated[:-1] += rotated[-1]

    blocks, columns, start = {}, [], 0
    for name, block in composite.blocks.items():
        is_long = name == RESIDUALS
        blocks[name] = Block(start, (len(y),)) if is_long else block._replace(start=start)
        columns.append(rotated if is_long else y[:, block.start : block.end])
        start = blocks[name].end
    return composite._replace(blocks=blocks), np.hstack(columns)
