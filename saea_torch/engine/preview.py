"""What a call of `minimize` would find. Nothing is evaluated, locked or written."""

from collections.abc import Callable
from typing import Any

from saea_torch import _checks
from saea_torch.engine import changes, resuming, warm_start
from saea_torch.engine.book import Book
from saea_torch.engine.call import Call, models_of
from saea_torch.engine.folders import read_as_today
from saea_torch.engine.minimize import DEFAULTS
from saea_torch.evaluation.programs.program import Program
from saea_torch.formulation.problem import stated_in
from saea_torch.results.result import Result
from saea_torch.results.summary import summarise
from saea_torch.storage import run_file


def check_call(fun: Callable[[Any], Any], **options: Any) -> None:
    """Raise what `minimize` would raise before its first evaluation, the run file apart."""
    _checks.known_options(options, DEFAULTS)
    call = Call(DEFAULTS | options | {"fun": fun, "checkpoint": None})
    if call.pool is not None:
        call.pool.close()


def stored_result(fun: Callable[[Any], Any] | None, **options: Any) -> Result:
    """The result in the call's run file, as a resume judges it. A lab has no function."""
    arguments: dict[str, Any] = DEFAULTS | options | {"fun": fun}
    statement = stated_in(arguments)
    stored = run_file.read(path := arguments["checkpoint"])
    on_change = _checks.choice("on_change", arguments["on_change"], changes.ON_CHANGE)
    models = models_of(fun, arguments["coarse"], statement, path)
    before, fingerprint = stored.settings.fingerprint, changes.fingerprint_of(models)
    statement = resuming.completed(statement, stored, path)
    judged = resuming.judged(stored, statement, fingerprint, on_change, path)
    parts = filter(None, (judged, judged.coarse))
    books = [Book(statement, part.entries, bool(k)) for k, part in enumerate(parts)]
    start = warm_start.read_start(arguments["x0"], arguments["y0"], statement, len(books) > 1)
    reads_differently = changes.merged(before, fingerprint) != before
    has_a_target = arguments["target"] is not None
    for book, model in zip(books, models.values(), strict=False):
        book.take_in_given(start.results)
        if isinstance(model, Program):
            read_as_today(model._simulator, book.ledger, reads_differently, has_a_target)
    fine, *coarse = (book.ledger for book in books)
    return summarise(fine, judged.settings, None, 0.0, *coarse)
