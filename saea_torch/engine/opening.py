"""Building a run: a new one, one that goes on from its file, or a copy from a pickle."""

from __future__ import annotations

import secrets
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch._version import __version__
from saea_torch.engine import fingerprints, resuming
from saea_torch.engine.intake import warm_start
from saea_torch.engine.intake.given import best_if_ruled_out, enter_results
from saea_torch.engine.method import Method, choose_method
from saea_torch.engine.options import RunOptions
from saea_torch.engine.repeats import checks
from saea_torch.engine.run import Run
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.problem import Formulation, formulation_of
from saea_torch.results.ledger import Ledger, ledgers_of
from saea_torch.results.result import Stop
from saea_torch.storage import codec
from saea_torch.storage.file_format import FORMAT_VERSION, Contents
from saea_torch.storage.records import X0, Entry, Fingerprint, Settings
from saea_torch.storage.run_file import RunFile, RunFileError


def open_run(
    formulation: Formulation,
    options: RunOptions,
    *,
    checks_given: bool = False,
    fingerprint: Fingerprint | None = None,
    proposes: bool = True,
    command: str | None = None,
) -> Run:
    """With `checks_given`, a given point is evaluated again before it is the answer.

    Without `proposes`, a stored run only takes in results. Its method, and so torch, stay unloaded.
    """
    method = choose_method(options, formulation) if proposes else None  # it may refuse the call
    start = warm_start.read_start(options.x0, options.y0, formulation, bool(options.coarse_cost))
    with ExitStack() as on_error:
        file = None
        if options.checkpoint is not None:
            codec.space_data(formulation.space)  # refuses labels that cannot be stored
            file = on_error.enter_context(closing(RunFile(options.checkpoint)))
        stored = file.contents if file else None
        if file and stored:
            contents = _resume(file, formulation, options, method, fingerprint or {})
        else:
            settings = _settings(formulation, options, method, None, fingerprint or {})
            contents = Contents(FORMAT_VERSION, settings, [], None)
        settings = contents.settings
        if command is not None:
            settings = settings._replace(command=command)
        formulation = formulation._replace(goal=settings.goal)
        coarse = [contents.coarse or []] if settings.coarse_cost else []
        ledgers = ledgers_of(settings, [contents.entries, *coarse])

        old_fingerprint = (stored or contents).settings.fingerprint
        is_edited = fingerprints.is_edited(old_fingerprint, settings.fingerprint)
        if is_edited and options.on_change != fingerprints.KEEP:
            checks.ask_for_a_recheck(ledgers[0])
        is_corrected = enter_results(ledgers, formulation, start.results)
        designs = np.array(start.designs)
        for x in start.designs:
            _add_design(ledgers[0], repair.round_inside(x, formulation, designs))

        run = Run(
            formulation,
            options,
            settings,
            ledgers,
            method,
            None if is_corrected else contents.snapshot,
            uses_coarse=bool(options.coarse_cost),
            file=file,
            path=file.path if file else None,
            checks_given=checks_given,
            reads_differently=old_fingerprint != settings.fingerprint,
        )
        row = best_if_ruled_out(run.ledger)
        if row is not None and _add_design(run.ledger, run.allowed_near(run.ledger.unit[row])):
            run.restart_method()
        run.save(with_settings=True)
        run.review_repeats(range(len(run.ledger)))
        on_error.pop_all()
    return run


def reopen(run: Run) -> None:
    """Take the file again after `close`, unless another run has added to it meanwhile."""
    if run.path is None or (run.file is not None and not run.file.closed):
        return
    file = RunFile(run.path)
    ours = _revisions([ledger.entries for ledger in run.ledgers])
    if file.contents is None or _revisions(file.contents.by_model) != ours:
        file.close()
        raise RunFileError(f"{file.path} has changed. Open it with a new Optimizer.")
    run.file = file


def _revisions(models: list[list[Entry]]) -> list[tuple[int | None, int]]:
    """These change whenever a point is added, finished or amended."""
    return [(entry.position, len(entry.earlier)) for entries in models for entry in entries]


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
    ledgers = ledgers_of(settings, (map(codec.entry_from, points) for points in data["points"]))
    for ledger, pending in zip(ledgers, data["pending"], strict=True):
        ledger.hand_out(pending)
    is_of_this_release = settings.identity.endswith(f" {__version__}")
    run = Run(
        formulation,
        options,
        settings,
        ledgers,
        choose_method(options, formulation),
        codec.snapshot_from(data["snapshot"]) if is_of_this_release else None,
        uses_coarse=data["uses_coarse"],
        path=data["path"] and Path(data["path"]),
    )
    run.stop = data["stop"] and Stop(*data["stop"])
    run.seconds = data["seconds"]
    run.first_coarse_row = data["first_coarse_row"]
    run.repeats.searched_for_noise = data["searched_for_noise"]
    return run


def _resume(
    file: RunFile,
    formulation: Formulation,
    options: RunOptions,
    method: Method | None,
    fingerprint: Fingerprint,
) -> Contents:
    """What a run takes over from this file, with the settings that it goes on with."""
    stored = file.contents
    assert stored is not None
    contents = resuming.reinterpret(stored, formulation, fingerprint, options.on_change, file.path)
    theirs = contents.settings
    formulation = formulation._replace(goal=theirs.goal)
    settings = _settings(formulation, options, method, theirs, theirs.fingerprint)
    contents = resuming.carry_over(stored, contents, settings, file.path)
    if contents is not stored:
        file.adopt(contents)
    return contents._replace(settings=settings)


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
        name, _, identity, device = method or choose_method(options, formulation)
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
        ties=formulation.region.n_equalities if formulation.region else 0,
        constraints=formulation.n_passed_constraints or 0,
        command=stored.command if stored else "",
    )


def _add_design(ledger: Ledger, x: np.ndarray) -> bool:
    """Says whether it is new."""
    if is_new := ledger.find(x) is None:
        ledger.add(Entry(x, X0))
    return is_new


def _on_a_usable_device(settings: Settings) -> Settings:
    """A copy may be opened on a machine without the GPU that it was made on."""
    from saea_torch import _device

    try:
        _device.resolve(settings.device)
    except ValueError as error:
        _notices.warn(f"This copy goes on with the CPU: {error}")
        return settings._replace(device="cpu", kernel="torch")
    return settings
