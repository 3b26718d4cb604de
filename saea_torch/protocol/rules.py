"""The cheap constraints, for points of the unit cube. A search may use them exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch.statement.region import Region


class Rules(NamedTuple):
    region: Region

    def excess(self, x: Tensor) -> np.ndarray:
        """(n, d) -> (n, m): at most 0 where they hold. An equality has a column for each side."""
        return self.region.sides(self.region.space.from_unit(x.cpu().numpy(), rounded=False))

    def hold_at(self, x: Tensor) -> bool:
        return bool((self.excess(x[None]) <= 0).all())

    def around(self, point: Callable[[np.ndarray], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
        """`excess`, of a search's own steps (n, f)."""
        return lambda steps: self.excess(point(steps))
