"""Outputs that a program printed now with one prefix and now with another."""

import re
from collections.abc import Iterable

from saea_torch.formulation.outputs.outcome import UNITS, Outcome, Standing

_PREFIX = re.compile("^[fpnuµμmckMGT](?=.)")


def mixed_units(outcomes: Iterable[Outcome | None]) -> str:
    """What to say if their numbers cannot be compared, or ""."""
    first: dict[tuple[str, str], str] = {}
    for outcome in (o for o in outcomes if o and o.standing == Standing.SOUND):
        for name, unit in outcome.notes.get(UNITS, {}).items():
            if (old := first.setdefault((name, _PREFIX.sub("", unit)), unit)) != unit:
                return (
                    f"{name} was printed in {old}, and now in {unit}, and its numbers were "
                    'compared as they stand. Have it printed in one unit, or set suffixes="si".'
                )
    return ""
