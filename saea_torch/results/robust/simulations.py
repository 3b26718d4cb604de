"""A run with cases or scatter, as the data of models near one of its designs.

Shapes: n simulations, W coordinates of each (see `Variation`), f features, m outputs, k cases.
The outputs are the entries of the objective, whose largest counts, and then of the constraints.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from saea_torch._device import plain_torch
from saea_torch.formulation.variation import Variation
from saea_torch.results.composite_outputs import CompositeOutputs
from saea_torch.results.ledger import Ledger
from saea_torch.results.robust.designs import Designs
from saea_torch.storage.records import SAMPLE
from saea_torch.surrogates.case_models import CaseKernel, CaseTraining

_POINTS = 150, 500  # the fewest and the most of a model
_POINTS_PER_FEATURE, _POINTS_PER_CASE, _BINDING_CASES = 8, 20, 6
_HORIZON = 100  # in the kernel's units; points beyond would swamp the detail
_CODE = 6  # features of a choice, at most
_INPUT_SCALE = -1.5  # the first log scale of an uncertain input, whose range is only its scatter


class Features:
    """The models' coordinates: the free variables and the uncertain inputs in the unit cube, with
    wide ranges on a log scale, and then a code for each choice. A choice's own column is 0."""

    def __init__(self, variation: Variation) -> None:
        self._variation = variation
        self._columns = columns = np.flatnonzero(variation.free[: variation.first_setting])
        self._ratios = variation.wide_ratios()[: len(columns)] * ~variation.is_input[columns]
        self._is_a_choice = variation.categorical[columns]
        choices = columns[self._is_a_choice]
        self._codes = {j: _codes(int(variation.levels[j])) for j in choices.tolist()}
        self.count = len(columns) + sum(codes.shape[1] for codes in self._codes.values())
        self.of_design = np.flatnonzero(~variation.is_input[columns])  # (d,): their places
        self._periodic = np.flatnonzero(variation.periodic[columns])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(p, W) -> (p, f)."""
        unit = self._variation.to_unit(x)[:, : len(self._columns)].clip(-3, 4)
        wide, ratios = self._ratios > 0, self._ratios[self._ratios > 0]
        unit[:, wide] = np.log1p((unit[:, wide] * ratios).clip(min=-0.9)) / np.log1p(ratios)
        unit[:, self._is_a_choice] = 0
        codes = (own.take(x[:, j].astype(int), 0, mode="clip") for j, own in self._codes.items())
        return np.hstack([unit, *codes])

    def design_points(self, features: np.ndarray, like: np.ndarray) -> np.ndarray:
        """(p, f) -> (p, d) in the design's unit cube, with the labels of `like` (p, W)."""
        variation, own = self._variation, self.of_design
        unit, ratios = features[:, own].clip(0, 1), self._ratios[own]
        wide = ratios > 0
        unit[:, wide] = np.expm1(unit[:, wide] * np.log1p(ratios[wide])) / ratios[wide]
        return np.where(self._is_a_choice[own], variation.to_unit(like)[:, own], unit)

    def difference(self, features: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """A periodic variable goes the short way."""
        offsets = features - origin
        offsets[..., self._periodic] -= np.rint(2 * offsets[..., self._periodic]) / 2
        return offsets

    def movable(self, x: np.ndarray) -> np.ndarray:
        """(p, W) -> (p, f): the design's variables that exist there, and have an order."""
        found, own = np.zeros((len(x), self.count), bool), self.of_design
        found[:, own] = ~self._is_a_choice[own] & ~self._variation.absent(x)[:, self._columns[own]]
        return found

    @cached_property
    def levels(self) -> np.ndarray:
        """(f,): how many values each ordered variable has; infinity for the other features."""
        levels = np.where(self._is_a_choice, np.inf, self._variation.levels[self._columns])
        return np.append(levels, np.full(self.count - len(levels), np.inf))

    def first_kernel(self) -> CaseKernel:
        kernel = CaseKernel.usual(self.count, self._variation.case_distances.shape[2])
        kernel.scales[0, np.flatnonzero(self._variation.is_input[self._columns])] = _INPUT_SCALE
        return kernel


def _codes(labels: int) -> np.ndarray:
    """(labels, ·). Two labels are about as far apart as two numbers at half their range."""
    if labels <= _CODE:
        return 0.35 * np.eye(labels)
    return 0.35 / _CODE**0.5 * np.random.default_rng(0).standard_normal((labels, _CODE))


@dataclass(frozen=True)
class Simulations:
    variation: Variation
    features: Features
    x: np.ndarray  # (n, W)
    y: np.ndarray  # (n, m): lower is better, and a constraint holds up to 0. NaN if it is unknown
    owners: np.ndarray  # (m,): the ledger's column of each, which is 0 for the objective
    is_nominal: np.ndarray  # (n,): whether it is of an allowed design, as that is drawn
    has_failed: np.ndarray  # (n,)
    sources: np.ndarray  # (n,)

    @cached_property
    def objectives(self) -> int:
        return int((self.owners == 0).sum())

    @cached_property
    def cases(self) -> np.ndarray:
        """(n,): -1 for a case that the problem no longer has."""
        return self.variation.case_of(self.x)

    @cached_property
    def has_values(self) -> np.ndarray:
        return ~np.isnan(self.y).any(1) & (self.cases >= 0)

    @cached_property
    def designs(self) -> Designs:
        return Designs.of(self.variation, self.x, self.is_nominal)

    @cached_property
    def points(self) -> np.ndarray:
        """(n, f)."""
        return self.features(self.x)

    def misses(self, rows: np.ndarray) -> bool:
        """Whether any of these simulations has failed, or misses a limit. -1 is none."""
        rows = rows[rows >= 0]
        return bool(self.has_failed[rows].any() or (self.y[rows, self.objectives :] > 0).any())

    def offsets(self, rows: np.ndarray, origin: int) -> np.ndarray:
        return self.features.difference(self.points[rows], self.points[origin])

    def scatter(self, row: int, scores: np.ndarray) -> np.ndarray:
        """(p, f): the offsets of what is built from that row's design, at these normal scores."""
        built = self.features(self.variation.as_built(self.x[row], scores))
        return self.features.difference(built, self.points[row])

    def near(self, origin: int, kernel: CaseKernel, reach: float) -> CaseTraining:
        """The data for models that must hold as far as `reach` from that row."""
        count, cases = self.features.count, len(self.variation.case_names)
        rows = np.flatnonzero(self.has_values)
        distances = kernel.lengths(self.offsets(rows, origin))
        unit = max(np.unique(distances)[: 2 * count + 1][-1], reach, 1e-9)
        order = distances.argsort(kind="stable")
        size = _POINTS_PER_FEATURE * count + _POINTS_PER_CASE * min(cases, _BINDING_CASES)
        is_taken = np.arange(len(order)) < np.clip(size, *_POINTS) + cases
        is_taken &= distances[order] <= _HORIZON * unit
        is_taken[np.unique(self.cases[rows[order]], return_index=True)[1]] = True  # of each case
        rows = rows[order[is_taken]][::-1]
        is_warped = (self.owners > 0) | (self.objectives == 1)
        return CaseTraining(
            self.offsets(rows, origin),
            self.cases[rows],
            _finite(self.y[rows]),
            is_warped,
            self.variation.case_distances,
            float(unit),
        )


def _finite(y: np.ndarray) -> np.ndarray:
    """An infinite value becomes the largest finite one, with its own sign."""
    is_finite = abs(y) < 1e100
    largest = np.where(is_finite, abs(y), 0).max(0)
    return np.where(is_finite, y, np.sign(y) * np.where(largest > 0, largest, 1))


class SimulationReader:
    """It reads a ledger as that grows. Arrays and maxima are taken apart into their entries."""

    def __init__(self, ledger: Ledger, variation: Variation) -> None:
        self._ledger, self._variation, self._features = ledger, variation, Features(variation)
        self._outputs = CompositeOutputs(ledger) if ledger.goal.by_name else None
        self._entries: dict[int, np.ndarray] = {}  # by row
        self._owners = np.zeros(0, int)

    def read(self, count: int, pending: Collection[int] = ()) -> Simulations:
        """The first `count` rows, as they were while some were pending."""
        ledger, entries = self._ledger, self._ledger.entries[:count]
        is_sound = [e.outcome is not None and not ledger.standing(r) for r, e in enumerate(entries)]
        is_known = np.array(is_sound, bool) & ledger.informative[:count]
        is_known[list(pending)] = False
        y = np.where(is_known[:, None], ledger.y[:count] * ledger.goal.signs, np.nan)
        has_failed = is_known & np.isnan(y).any(1)
        y, owners = self._by_entry(y, np.flatnonzero(is_known & ~has_failed))
        sources = np.array([entry.source for entry in entries], object)
        return Simulations(
            self._variation,
            self._features,
            ledger.x(range(count)),
            y,
            owners,
            ledger.allowed[:count] & (sources != SAMPLE),
            has_failed,
            sources,
        )

    def _by_entry(self, y: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (outputs := self._outputs) is not None:
            before = outputs.composite
            outputs.update(rows)
            if outputs.composite is not before:
                self._entries.clear()
        if outputs is None or outputs.composite is None or not len(rows):
            return y, np.arange(y.shape[1])
        if new := [row for row in rows.tolist() if row not in self._entries]:
            given = self._ledger.unit[new], outputs.values(np.array(new))
            with plain_torch(torch.device("cpu")):
                terms = outputs.composite.terms(*(torch.from_numpy(part[None]) for part in given))
            objective, is_simulated = terms.objectives[0][0].numpy(), terms.owners >= 0
            table = np.hstack([objective, terms.constraints[0].numpy()[:, is_simulated]])
            self._entries.update(zip(new, table, strict=True))
            self._owners = np.pad(1 + terms.owners[is_simulated], (objective.shape[1], 0))
        entries = np.full((len(y), len(self._owners)), np.nan)
        entries[rows] = [self._entries[row] for row in rows.tolist()]
        return entries, self._owners
