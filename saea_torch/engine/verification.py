"""`verify_yield`: the yield of an answer, by real simulations.

It is a run like any other, whose method proposes a fixed list of samples.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Algorithm, Exact, Stateless, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.engine.call import Call
from saea_torch.engine.fingerprints import fingerprint_of
from saea_torch.engine.options import MAX_EVALS, Evaluation, Options, RunOptions, names_in
from saea_torch.engine.stopping import Progress, Stopping
from saea_torch.evaluation.programs.program import Program
from saea_torch.evaluation.programs.simulator import ProgramError
from saea_torch.formulation.problem import Formulation, ProblemOptions
from saea_torch.formulation.variation import Variation
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop
from saea_torch.results.robust.answer import by_limit_and_case, describe_losses
from saea_torch.storage import codec, run_file
from saea_torch.storage.records import FINE, SAMPLE

_CONFIDENCE = 0.95
_OPTIONS = [name for name in names_in(Evaluation) if name != "coarse"]


class Verification(NamedTuple):
    """The yield that real simulations show.

    Attributes:
        value: The share of the samples that meet every limit in every case.
        interval: Clopper and Pearson's exact 95% interval around that.
        failures: By (limit, case), how many samples miss it, the most first. A failed simulation
            misses the limit "the simulation fails".
        samples: How many there were.
    """

    value: float
    interval: tuple[float, float]
    failures: dict[tuple[str, str], int]
    samples: int

    def __str__(self) -> str:
        low, high = self.interval
        heading = (
            f"{round(self.value * self.samples)} of {self.samples} samples pass: a yield of "
            f"{self.value:.2%}, or {low:.2%} to {high:.2%} with {_CONFIDENCE:.0%} confidence."
        )
        return "\n  ".join([heading, *describe_losses(self.failures, "{}")])


def verify_yield(
    result: Result,
    fun: Callable[[Any], Any],
    samples: int = 200,
    *,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Verification:
    """Simulate samples of a run's answer as it would be built, each in every case.

    Args:
        result: Of a run with `scatter`.
        fun: As in that run.
        samples: Each takes one simulation for each case.
        seed: With the same seed, more samples go on from the earlier ones.
        checkpoint: A file for this check alone. Call again with it to resume, or to add samples.
        options: Those of `minimize` on how to call `fun`, such as `workers`, `executor`, `timeout`,
            `vectorized` and `on_error`.
    """
    _checks.known_options(options, _OPTIONS)
    return Check(result, fun, samples, seed).run(checkpoint, Evaluation(**options))


class Check:
    """`digest` stands for all that its simulations depend on, but for how many there are."""

    def __init__(self, result: Result, fun: Any, samples: int, seed: int) -> None:
        variation = getattr(getattr(result, "history", None), "variation", None)
        if variation is None or not variation.has_scatter:
            raise ValueError("A yield needs the result of a run with scatter.")
        if np.isnan(result.fun):
            raise ValueError(f"This run has no answer to verify. {result.message}")
        goal, cases = result.history._goal, len(variation.case_names)
        if lost := [f.name for f in goal.formulas.each if not (f.text or f.function)]:
            raise ValueError(
                f"The formula {lost[0]} is a function, which a stored result lacks. Call minimize "
                "again with the same checkpoint, and verify what that returns."
            )
        self._fun, self._formulation = fun, _Anywhere(variation, goal, None)
        self._samples = _checks.count("samples", samples, limit=MAX_EVALS // (cases + 1))

        nominal = variation.nominal(variation.design.canonical(result.x[None]))[0]
        draw = np.random.default_rng([_checks.count("seed", seed, 0), 1])  # not the models' samples
        built = variation.as_built(
            nominal, draw.standard_normal((self._samples, variation.n_scattered))
        )
        if isinstance(fun, Program):
            simulator = fun._for_run(self._formulation, None, None)._simulator
            built = np.array([simulator.as_written(variation, x) for x in built])
        self._x = variation.in_cases(built.repeat(cases, 0), np.tile(np.arange(cases), len(built)))
        stated = codec.space_data(variation, literals=False), fingerprint_of({FINE: fun})
        described = repr((nominal.tolist(), seed, stated))
        self.digest = hashlib.sha256(described.encode()).hexdigest()[:12]

    def run(self, checkpoint: Any, evaluation: Evaluation) -> Verification:
        path = None if checkpoint is None else Path(checkpoint).expanduser()
        is_begun = path is not None and path.is_file() and path.stat().st_size > 0
        if is_begun and self.digest not in run_file.read(checkpoint).settings.identity:
            raise run_file.RunFileError(
                f"{path} is of another run, design, seed or simulator. Choose another file."
            )
        variation = self._formulation.space
        assert isinstance(variation, Variation)
        budget = len(np.unique(self._x, axis=0))
        options = Options(
            ProblemOptions(named=variation.takes_dicts),
            RunOptions(Samples(self.digest, self._x), budget, 0, "cpu", checkpoint=checkpoint),
            _UntilAllAreIn(),
            evaluation,
        )
        run = Call(self._fun, options, self._formulation).spend_budget()
        rows: list[Any] = [run.ledger.find(x) for x in self._x]
        is_in = [r is not None and r not in run.ledger.unfinished for r in rows]
        if not all(is_in) or run.stop or any(run.ledger.standing(row) for row in rows):
            raise ProgramError(f"The check is unfinished. {run.stop.message if run.stop else ''}")
        return _counted(run.ledger, variation, np.reshape(rows, (self._samples, -1)))


@dataclass(frozen=True)
class Samples(Algorithm[Stateless]):
    digest: str
    x: np.ndarray = field(repr=False, compare=False)

    state_type = Stateless
    starts_at_once = True

    def design_size(self, dim: int, budget: int) -> int:
        return 0

    def start(self, archive: Archive, rng: Random) -> Stateless:
        return Stateless()

    def step(self, state: Stateless, archive: Archive, rng: Random) -> Step[Stateless]:
        yield Exact(SAMPLE), rng.tensor(self.x)
        return state


class _Anywhere(Formulation):
    def allows(self, x: np.ndarray) -> bool:
        """So the engine knows of successes, and can tell when the simulator is down."""
        return True


@dataclass(frozen=True)
class _UntilAllAreIn(Stopping):
    def reason_to_stop(self, progress: Progress) -> Stop | None:
        """The engine may add points, to see if the simulator is down. They get their own budget."""
        run = progress.run
        run.settings = run.settings._replace(budget=max(run.settings.budget, len(run.ledger)))
        return None


def _counted(ledger: Ledger, variation: Variation, rows: np.ndarray) -> Verification:
    """From the rows (samples, cases)."""
    y = ledger.y[rows]
    misses = np.dstack([np.isnan(y).any(2), y[..., 1:] > 0])
    count, passed = len(rows), int((~misses.any((1, 2))).sum())
    tail = (1 - _CONFIDENCE) / 2
    low = betaincinv(passed, count - passed + 1, tail) if passed else 0.0
    high = betaincinv(passed + 1, count - passed, 1 - tail) if passed < count else 1.0
    failures = by_limit_and_case(misses.sum(0), ledger, variation)
    return Verification(passed / count, (float(low), float(high)), failures, count)
