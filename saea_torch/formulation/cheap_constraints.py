"""The cheap constraints, for points of the unit cube. A search may use them exactly."""

from typing import NamedTuple

import numpy as np

from saea_torch.formulation.region import Region


class CheapConstraints(NamedTuple):
    region: Region

    def excess(self, x: np.ndarray) -> np.ndarray:
        """(n, d) -> (n, m): at most 0 where they hold. An equality has a column for each side."""
        return self.region.sides(self.region.space.from_unit(x, rounded=False))
