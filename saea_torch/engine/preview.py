"""What a call of `minimize` would find. Nothing is evaluated, locked or written."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from saea_torch.engine import fingerprints as changes
from saea_torch.engine import resuming
from saea_torch.engine.call import models_of, set_up
from saea_torch.engine.folders import read_as_today
from saea_torch.engine.intake import reports as telling
from saea_torch.engine.intake import warm_start
from saea_torch.engine.opening import ledgers_of
from saea_torch.engine.options import Options
from saea_torch.evaluation.programs.program import Program
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.variation import Variation
from saea_torch.results.result import Result
from saea_torch.results.summary import summarise
from saea_torch.storage import run_file


def check_call(fun: Callable[[Any], Any], options: Options) -> None:
    """Raise what `minimize` would raise before its first evaluation, the run file apart."""
    run = replace(options.run, checkpoint=None)
    formulation, _, _, pool = set_up(fun, replace(options, run=run))
    if pool is not None:
        pool.close()
    # The default takes any problem on the CPU, so torch need not be loaded to ask it.
    is_plain = not (run.coarse_cost or isinstance(formulation.space, Variation))
    if run.method != "auto" or run.device not in ("auto", "cpu") or not is_plain:
        from saea_torch.engine.method import choose

        choose(run, formulation)
    designs, results = warm_start.read_start(run.x0, run.y0, formulation, bool(run.coarse_cost))
    if formulation.region and not (designs or any(formulation.allows(told.x) for told in results)):
        repair.first_point(formulation.region)  # it refuses constraints that nothing meets


def stored_result(fun: Callable[[Any], Any] | None, options: Options) -> Result:
    """The result in the call's run file, as a resume judges it. A lab has no function."""
    formulation, run = options.problem.formulate(), options.run
    assert run.checkpoint is not None
    stored = run_file.read(run.checkpoint)
    models = models_of(fun, options.evaluation.coarse, formulation, run.checkpoint)
    fingerprint = changes.fingerprint_of(models)
    judged = resuming.judged(stored, formulation, fingerprint, run.on_change, run.checkpoint)
    formulation = formulation._replace(goal=judged.settings.goal)
    ledgers = ledgers_of(formulation, judged, judged.coarse is not None)
    start = warm_start.read_start(run.x0, run.y0, formulation, len(ledgers) > 1)
    reads_differently = judged.settings.fingerprint != stored.settings.fingerprint
    has_a_target = options.stopping.target is not None
    telling.take_in_given(ledgers, formulation, start.results)
    for ledger, model in zip(ledgers, models.values(), strict=False):
        if isinstance(model, Program):
            read_as_today(model._simulator, ledger, reads_differently, has_a_target)
    fine, *coarse = ledgers
    return summarise(fine, judged.settings, None, 0.0, *coarse)
