"""Building a run: a new one, one that goes on from its file, or a copy from a pickle."""

from __future__ import annotations

import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saea_torch import _notices
from saea_torch._version import __version__
from saea_torch.engine import fingerprints as changes
from saea_torch.engine import resuming
from saea_torch.engine.intake import reports as telling
from saea_torch.engine.intake import warm_start
from saea_torch.engine.options import RunOptions
from saea_torch.engine.repeats import checks as checking
from saea_torch.engine.run import Run
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.problem import Formulation, formulation_of
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Stop
from saea_torch.storage import codec
from saea_torch.storage.file_format import Contents
from saea_torch.storage.records import RECHECK, Entry, Fingerprint, Settings
from saea_torch.storage.run_file import RunFile, RunFileError

if TYPE_CHECKING:
    from saea_torch.engine.method import Method


def open_run(
    formulation: Formulation,
    options: RunOptions,
    *,
    checks: bool = False,
    fingerprint: Fingerprint | None = None,
    round_to_template: repair.RoundToTemplate | None = None,
    proposes: bool = True,
    command: str | None = None,
) -> Run:
    """With `checks`, a given point is evaluated again before it is the answer.

    Without `proposes`, a stored run only takes in results. Its method, and so torch, stay unloaded.
    """
    method = _chosen(options, formulation) if proposes else None  # it may refuse the call
    start = warm_start.read_start(options.x0, options.y0, formulation, bool(options.coarse_cost))
    file = None
    if options.checkpoint is not None:
        codec.space_data(formulation.space)  # refuses labels that cannot be stored
        file = RunFile(options.checkpoint)
    try:
        stored = file and file.contents
        if file and stored:
            settings, carried = _resumed(file, formulation, options, method, fingerprint or {})
            formulation = formulation._replace(goal=settings.goal)
        else:
            settings, carried = (
                _settings(formulation, options, method, None, fingerprint or {}),
                None,
            )
        if command is not None:
            settings = settings._replace(command=command)
        before = stored.settings.fingerprint if stored else settings.fingerprint

        ledgers = ledgers_of(formulation, carried, bool(settings.coarse_cost))
        if options.on_change != changes.KEEP and changes.is_edited(before, settings.fingerprint):
            _recheck_the_best(ledgers[0])
        is_corrected = telling.take_in_given(ledgers, formulation, start.results)
        designs = np.array(start.designs)
        for x in start.designs:
            _add_design(ledgers[0], repair.round_inside(x, formulation, round_to_template, designs))

        run = Run(
            formulation,
            options,
            settings,
            ledgers,
            method,
            carried.snapshot if carried and not is_corrected else None,
            uses_coarse=bool(options.coarse_cost),
            file=file,
            path=file.path if file else None,
            checks=checks,
            round_to_template=round_to_template,
            reads_differently=before != settings.fingerprint,
        )
        row = warm_start.best_if_ruled_out(run.ledger)
        if row is not None and _add_design(run.ledger, run.allowed_near(run.ledger.unit[row])):
            run.restart_method()
        run.save(with_settings=True)
        run.judge(range(len(run.ledger)))
    except BaseException:
        if file is not None:
            file.close()
        raise
    return run


def ledgers_of(
    formulation: Formulation, contents: Contents | None, has_coarse: bool
) -> list[Ledger]:
    """The fine model's, and then any coarse one's."""
    parts = [contents, contents and contents.coarse] if has_coarse else [contents]
    return [
        Ledger(formulation.space, formulation.goal, part.entries if part else [], is_coarse=k == 1)
        for k, part in enumerate(parts)
    ]


def reopen(run: Run) -> None:
    """Take the file again after `close`, unless another run has added to it meanwhile."""
    if run.path is not None and (run.file is None or run.file.closed):
        file = RunFile(run.path)
        if resuming.versions(file.contents) != resuming.versions(*run.ledgers):
            file.close()
            raise RunFileError(f"{file.path} has changed. Open it with a new Optimizer.")
        run.file = file


def run_data(run: Run) -> dict[str, Any]:
    """What the pickle of an `Optimizer` holds."""
    return {
        "settings": codec.settings_data(run.settings, literals=False),
        "points": [list(map(codec.entry_data, ledger.entries)) for ledger in run.ledgers],
        "pending": [list(ledger.pending) for ledger in run.ledgers],
        "snapshot": codec.snapshot_data(run.snapshot),
        "method": run.options.method,
        "functions": {each.name: each.function for each in run.formulation.goal.formulas.each},
        "path": run.path and str(run.path),
        "stop": run.stop and (run.stop.success, run.stop.message),
        "seconds": run.seconds,
        "uses_coarse": run.uses_coarse,
        "first_coarse_row": run.first_coarse_row,
        "searched_for_noise": run.repeats.searched_for_noise,
    }


def run_from(data: dict[str, Any], constraints: Any, named: bool) -> Run:
    """It must `reopen` the file. Its method plays the last generation again."""
    settings = _on_a_usable_device(codec.settings_from(data["settings"], False, data["functions"]))
    formulation = formulation_of(settings.space, settings.goal, constraints, named)
    options = RunOptions(data["method"], device=settings.device)
    ledgers = []
    for k, (points, pending) in enumerate(zip(data["points"], data["pending"], strict=True)):
        entries = map(codec.entry_from, points)
        ledgers.append(Ledger(formulation.space, formulation.goal, entries, is_coarse=k == 1))
        ledgers[k].hand_out(pending)
    is_of_this_release = settings.identity.endswith(f" {__version__}")
    run = Run(
        formulation,
        options,
        settings,
        ledgers,
        _chosen(options, formulation),
        codec.snapshot_from(data["snapshot"]) if is_of_this_release else None,
        uses_coarse=data["uses_coarse"],
        path=data["path"] and Path(data["path"]),
    )
    run.stop = data["stop"] and Stop(*data["stop"])
    run.seconds = data["seconds"]
    run.first_coarse_row = data["first_coarse_row"]
    run.repeats.searched_for_noise = data["searched_for_noise"]
    return run


def _chosen(options: RunOptions, formulation: Formulation) -> Method:
    from saea_torch.engine.method import choose  # this loads torch

    return choose(options, formulation)


def _resumed(
    file: RunFile,
    formulation: Formulation,
    options: RunOptions,
    method: Method | None,
    fingerprint: Fingerprint,
) -> tuple[Settings, Contents]:
    """The settings of a run that goes on from this file, and what it takes over."""
    stored = file.contents
    assert stored is not None
    judged = resuming.judged(stored, formulation, fingerprint, options.on_change, file.path)
    formulation = formulation._replace(goal=judged.settings.goal)
    settings = _settings(formulation, options, method, judged.settings, judged.settings.fingerprint)
    carried = resuming.carried_over(stored, judged, settings, file.path)
    if carried is not stored:
        file.adopt(carried)
    return settings, carried


def _settings(
    formulation: Formulation,
    options: RunOptions,
    method: Method | None,
    stored: Settings | None,
    fingerprint: Fingerprint,
) -> Settings:
    """What this call leaves open is as in the stored ones."""
    if stored and method is None:
        name, identity, device = stored.method, stored.identity, stored.device
    else:
        name, _, identity, device = method or _chosen(options, formulation)
        identity = f"{identity} {__version__}"
    seed = stored.seed if stored else secrets.randbits(32)
    return Settings(
        formulation.space,
        formulation.goal,
        budget=options.max_evals,
        seed=seed if options.seed is None else options.seed,
        method=name,
        identity=identity,
        device=device,
        kernel=stored.kernel if stored and stored.device == device else "torch",
        coarse_cost=options.coarse_cost or (stored.coarse_cost if stored else 0.0),
        fingerprint=fingerprint,
        searched_from=stored.searched_from if stored else 0,
        ties=formulation.region.equalities if formulation.region else 0,
        constraints=formulation.n_passed_constraints,
        command=stored.command if stored else "",
    )


def _recheck_the_best(ledger: Ledger) -> None:
    if (row := checking.row_to_recheck(ledger)) is not None:
        ledger.add(Entry(ledger.entries[row].x, RECHECK))


def _add_design(ledger: Ledger, x: np.ndarray) -> bool:
    """Says whether it is new."""
    if is_new := ledger.find(x) is None:
        ledger.add(Entry(x, "x0"))
    return is_new


def _on_a_usable_device(settings: Settings) -> Settings:
    """A copy may be opened on a machine without the GPU that it was made on."""
    from saea_torch import _device

    try:
        _device.resolve(settings.device)
    except ValueError as error:
        _notices.warn(f"This copy goes on with the CPU: {error}", stacklevel=4)
        return settings._replace(device="cpu", kernel="torch")
    return settings
