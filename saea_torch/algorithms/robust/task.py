"""A run with cases or scatter, as its method sees it."""

from typing import Any

import numpy as np

from saea_torch.algorithms.protocol.algorithm import Exact, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variation import Variation, VariationRegion
from saea_torch.results.robust.simulations import SimulationReader, Simulations

OTHER_CASE = "other case"  # the label of a design's later cases


class RobustTask:
    """A view of the archive, and so always current."""

    def __init__(self, formulation: Formulation, archive: Archive) -> None:
        assert isinstance(formulation.space, Variation)
        self.formulation, self.archive, self.variation = formulation, archive, formulation.space
        self.cases = len(self.variation.case_names)
        region = formulation.region
        self.region = region.of_designs if isinstance(region, VariationRegion) else None
        self._reader = SimulationReader(archive.ledger, self.variation)
        self._read_at: np.ndarray | None = None

    @classmethod
    def of(cls, formulation: Formulation, archive: Archive) -> "RobustTask":
        if "task" not in archive.cache:
            archive.cache["task"] = cls(formulation, archive)
        return archive.cache["task"]

    @property
    def simulations(self) -> Simulations:
        if self._read_at is not self.archive.raw:
            self._simulations = self._reader.read(len(self.archive), self.archive.pending)
            self._read_at = self.archive.raw
        return self._simulations

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """(n, d) -> (n, W): the designs that stand for these points of their cube, in case 0."""
        designs, region = self.variation.design.from_unit(unit), self.region
        if region is not None and not all(map(region.contains, designs)):
            known = self.variation.design_of(self.simulations.x[self.simulations.is_nominal])
            known = known if len(known) else repair.first_point(region)[None]
            designs = np.array([repair.move_inside(region, x, known) for x in designs])
        return self.variation.nominal(designs)

    def simulate(self, x: np.ndarray, cases: Any, source: str) -> Step[np.ndarray]:
        """The point (W,) or each of the points (n, W), in the cases (n,). Gives their rows."""
        if not len(cases):
            return np.zeros(0, int)
        return (yield Exact(source), self.variation.in_cases(x, cases)).cpu().numpy()
