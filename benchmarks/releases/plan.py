"""Which runs the comparison with earlier releases makes."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import released, study
from benchmarks.common.provenance import outside
from benchmarks.releases.cases import cases
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS = range(500, 501)  # the default was tuned on seeds below 100
RELEASES = {"0.2": released.SECOND, "0.3": released.THIRD}
PAPERS = "gsga", "pespso", "deso", "bis-saha"  # as release 0.3 has them


def _method(label: str, solve: Any) -> Any:
    commit, method = RELEASES.get(label, released.THIRD), label if label in PAPERS else "auto"

    def run(_: Any, __: Any, budget: int, seed: int) -> Any:
        ours = partial(st.minimize, progress=False, device="cpu")
        theirs = partial(released.minimize, commit=commit, method=method)
        return solve(ours if label == "auto" else theirs, budget, seed)

    return run if label == "auto" else outside(run)


def trials(label: str) -> Iterator[Trial]:
    for name, case in cases().items():
        has_none = (label, case.study) == ("0.2", "coarse") or (
            label in PAPERS and case.study != "ripples"
        )
        shell = Problem(name, np.sum, np.array([[0, 1]]))
        for seed in () if has_none else SEEDS:
            yield Trial(label, _method(label, case.solve), name, shell, case.budget, seed)


def records(*labels: str) -> list[Record]:
    wanted = [trial for label in labels for trial in trials(label)]
    return study.records(wanted, RESULTS, lambda trial, y, answer: {"value": answer})
