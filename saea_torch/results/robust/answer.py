"""The answer of a run with cases or scatter, with its yield."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from saea_torch.formulation.variation import Variation
from saea_torch.results.ledger import Ledger
from saea_torch.results.robust.designs import contenders

if TYPE_CHECKING:
    from saea_torch.results.robust.yields import Yield, Yields

FAILS = "the simulation fails"  # among the limits that samples miss
_SLACK = 0.007  # by which the lower bound of a success may be under its least yield
_SCREENS = 2000, 16_000  # samples, which rule out most designs before the full count

_LATEST: WeakKeyDictionary[Ledger, tuple[bytes, Answer]] = WeakKeyDictionary()


class Answer(NamedTuple):
    rows: np.ndarray  # (k,), or none
    yield_: float | None = None  # None without scatter, and NaN if the run cannot tell
    losses: dict[tuple[str, str], float] = {}  # noqa: RUF012
    fault: str = ""  # why it is no success, though it may meet every limit


def answer_of(ledger: Ledger, variation: Variation, device: str = "cpu") -> Answer:
    """With scatter this fits models, so it is kept until the ledger changes."""
    parts = ledger.unit, ledger.y, ledger.allowed, ledger.informative
    key = b"".join(part.tobytes() for part in parts)
    if ledger not in _LATEST or _LATEST[ledger][0] != key:
        _LATEST[ledger] = key, _answer(ledger, variation, device)
    return _LATEST[ledger][1]


def by_limit_and_case(
    table: np.ndarray, ledger: Ledger, variation: Variation
) -> dict[tuple[str, str], Any]:
    """From (k, 1 + constraints), whose first column is of failures: the largest first, and no 0."""
    limits = [FAILS, *ledger.goal.names[1:]]
    places = sorted(np.argwhere(table).tolist(), key=lambda place: -table[tuple(place)])
    return {(limits[j], variation.case_names[case]): table[case, j].item() for case, j in places}


def largest_of_each_limit(losses: Mapping[tuple[str, str], float]) -> dict[tuple[str, str], float]:
    """Its other cases mostly lose the same samples, and would crowd out the other limits."""
    firsts: dict[str, tuple[str, str]] = {}
    for limit, case in losses:
        firsts.setdefault(limit, (limit, case))
    return {key: losses[key] for key in firsts.values()}


def describe_losses(losses: Mapping[tuple[str, str], float], form: str) -> list[str]:
    """A line for each, with its share or its count in that format."""
    return [
        f"{form.format(amount)} {'fail to simulate' if limit == FAILS else f'miss {limit}'}"
        + (f" in the case {case}" if case else "")
        for (limit, case), amount in losses.items()
    ]


def _answer(ledger: Ledger, variation: Variation, device: str) -> Answer:
    designs = contenders(ledger, variation)
    if not len(designs):
        fault = _why_there_is_none(ledger, variation)
        return Answer(designs.ravel(), np.nan if variation.has_scatter else None, fault=fault)
    if not variation.has_scatter:
        return Answer(designs[0])

    from saea_torch import _device  # these load torch, which `show` otherwise does without
    from saea_torch.results.robust.simulations import SimulationReader
    from saea_torch.results.robust.yields import Yields

    simulations = SimulationReader(ledger, variation).read(len(ledger))
    try:
        usable = _device.resolve(device)
    except ValueError:  # the run file is from a machine with a GPU
        usable = _device.resolve("cpu")
    yields = Yields(simulations, designs[0, 0], usable)
    wanted = variation.min_yield
    values = (ledger.y[designs, 0] * ledger.goal.signs[0]).max(1)
    rows, found = _choose(designs[values.argsort(kind="stable")], yields, wanted or 0)
    lacks_evidence = found.at_least == 0 < found.value
    if wanted is None or (found.value >= wanted and found.at_least >= wanted - _SLACK):
        fault = ""
    elif found.value >= wanted or lacks_evidence:
        fault = "Too few simulations lie near the answer to be sure of its yield."
    else:
        fault = f"No design reaches a yield of {100 * wanted:g}%; x has the best that was found."
    if lacks_evidence:
        return Answer(rows, np.nan, fault=fault)
    return Answer(rows, found.value, by_limit_and_case(found.losses, ledger, variation), fault)


def _choose(designs: np.ndarray, yields: Yields, wanted: float) -> tuple[np.ndarray, Yield]:
    """The first design that surely has the yield; or else the one whose yield is surest."""
    bounds = []
    for rows in designs:
        for count in _SCREENS:
            found = yields.of(rows[0], count)
            if found.at_least < wanted - 3 * (wanted * (1 - wanted) / count) ** 0.5:
                break
        else:
            if (found := yields.of(rows[0])).at_least >= wanted:
                return rows, found
        bounds.append((found.at_least + found.value) / 2)
    best = [designs[k] for k in np.argsort(bounds)[::-1][:3]]
    estimates = [(rows, yields.of(rows[0])) for rows in best]
    return max(estimates, key=lambda pair: pair[1].at_least + pair[1].value)


def _why_there_is_none(ledger: Ledger, variation: Variation) -> str:
    if not variation.cases:
        return "No design has values."
    text = "No design has values in every case."
    errors = {r: e.outcome.error for r, e in enumerate(ledger.entries) if e.outcome}
    if not (failed := [row for row, error in errors.items() if error]):
        return f"{text} Go on with the run, and raise max_evals if the budget is spent."
    if (case := variation.case_of(ledger.x(failed))[-1]) < 0:
        return text
    name, cause = variation.case_names[case], errors[failed[-1]].rstrip(".")
    return f"{text} The last failure was in the case {name!r}: {cause}."
