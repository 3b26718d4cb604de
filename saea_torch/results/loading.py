"""`load`: the result in a run file, or in a pickle of any release."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from saea_torch.formulation.formulas.formulas import read_formulas
from saea_torch.formulation.problem import formulation_of, goal_by_name
from saea_torch.results import rescoring
from saea_torch.results.ledger import ledgers_of
from saea_torch.results.pickled import result_in
from saea_torch.results.result import Result
from saea_torch.results.summary import summarise
from saea_torch.storage import pickles, run_file
from saea_torch.storage.file_format import Contents


def load(path: str | os.PathLike[str], outputs: Any = None, formulas: Any = None) -> Result:
    """The result so far in a run file, even while its run goes on.

    It also opens a `Result` or an `Optimizer` that any release pickled, or a list or a dict of
    them, and runs no code of that pickle.

    Args:
        outputs: Other limits and senses to judge it by, if its outputs have names. The file stays
            as it is.
        formulas: Other formulas, with `outputs`. By default they are those of the run.
    """
    if formulas is not None and outputs is None:
        raise ValueError("formulas needs outputs, which says what is wanted of them.")
    if pickles.is_one(file := Path(path).expanduser()):
        if outputs is not None:
            raise ValueError(f"{path} is a pickle. To judge it by other outputs, pass it as x0.")
        return result_in(file)
    stored = run_file.read(path)
    space, goal = stored.settings.space, stored.settings.goal
    if outputs is not None:
        if not goal.by_name:
            raise ValueError(f"The outputs in {path} have no names, so outputs= cannot judge them.")
        own = goal.formulas if formulas is None else read_formulas(formulas, space)
        formulation = formulation_of(space, replace(goal_by_name(outputs, own), noisy=goal.noisy))
        rescored = _within_its_constraints(stored, rescoring.rescore(stored, formulation, path))
        stored = rescoring.with_formulation(stored, rescored, formulation)
    elif stored.coarse and stored.version < 4:
        rescored = rescoring.rescore(stored, formulation_of(space, goal), path)
        stored = stored._replace(coarse=rescored.coarse)
    return summarise(ledgers_of(stored.settings, stored.by_model), stored.settings)


def _within_its_constraints(stored: Contents, rescored: Contents) -> Contents:
    """The file lacks the run's constraints=, so a point that they may have ruled out stays so."""
    before = formulation_of(stored.settings.space, stored.settings.goal)
    entries = [
        new._replace(allowed=False)
        if not old.allowed and (stored.settings.constraints or before.allows(old.x))
        else new
        for old, new in zip(stored.entries, rescored.entries, strict=True)
    ]
    return rescored._replace(entries=entries)
