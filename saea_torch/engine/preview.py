"""What a call of `minimize` would find. Nothing is evaluated, locked or written."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from saea_torch.engine import fingerprints, resuming
from saea_torch.engine.call import Call, models_of
from saea_torch.engine.folders import reread_outcomes
from saea_torch.engine.intake import warm_start
from saea_torch.engine.intake.given import enter_results
from saea_torch.engine.method import choose_method
from saea_torch.engine.options import Options
from saea_torch.evaluation.programs.program import Program
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.variation import Variation
from saea_torch.results.ledger import ledgers_of
from saea_torch.results.result import Result
from saea_torch.results.summary import summarise
from saea_torch.storage import run_file


def check_call(fun: Callable[[Any], Any], options: Options) -> None:
    """Raise what `minimize` would raise before its first evaluation, the run file apart."""
    run = replace(options.run, checkpoint=None)
    call = Call(fun, replace(options, run=run))
    if call.pool is not None:
        call.pool.close()
    formulation = call.formulation
    # The default takes any plain problem on the CPU, so torch need not be loaded to ask it.
    is_plain = not (run.coarse_cost or isinstance(formulation.space, Variation))
    if not (is_plain and run.method == "auto" and run.device in ("auto", "cpu")):
        choose_method(run, formulation)
    start = warm_start.read_start(run.x0, run.y0, formulation, bool(run.coarse_cost))
    has_an_allowed_point = start.designs or any(formulation.allows(r.x) for r in start.results)
    if formulation.region and not has_an_allowed_point:
        repair.first_point(formulation.region)  # it refuses constraints that nothing meets


def stored_result(fun: Callable[[Any], Any] | None, options: Options) -> Result:
    """The result in the call's run file, as a resume sees it. A lab has no function."""
    formulation, run = options.problem.formulate(), options.run
    assert run.checkpoint is not None
    stored = run_file.read(run.checkpoint)
    models = models_of(fun, options, formulation)
    contents = resuming.reinterpret(
        stored, formulation, fingerprints.fingerprint_of(models), run.on_change, run.checkpoint
    )
    formulation = formulation._replace(goal=contents.settings.goal)
    ledgers = ledgers_of(contents.settings, contents.by_model)
    start = warm_start.read_start(run.x0, run.y0, formulation, len(ledgers) > 1)
    enter_results(ledgers, formulation, start.results)
    reads_differently = contents.settings.fingerprint != stored.settings.fingerprint
    has_a_target = options.stopping.target is not None
    for ledger, model in zip(ledgers, models.values(), strict=False):
        if isinstance(model, Program):
            reread_outcomes(model._simulator, ledger, reads_differently, has_a_target)
    return summarise(ledgers, contents.settings)
