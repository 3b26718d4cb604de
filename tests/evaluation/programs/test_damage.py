"""Logs and tables with known values, damaged as solvers damage them: the truth, or a refusal."""

import random
from pathlib import Path

import numpy as np
import pytest

from saea_torch.evaluation.programs.layout import OutputLayout
from saea_torch.evaluation.programs.reading import Reader
from saea_torch.evaluation.programs.sources import Source
from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.scoring import outcomes_of
from saea_torch.formulation.outputs.specs import Limit
from saea_torch.formulation.problem import ProblemOptions
from support.programs import PRINTED

GOAL = ProblemOptions({"a": (0, 1)}, named=True, outputs={"y": Limit(max=1)}).formulate().goal
NOTES = [
    *["", "---------", "# restarted at 3", " WARNING: element 3 is distorted", "second day"],
    *["Saving the restart file", "node is distorted", "12 rows written", "Time = 4.5", "\f"],
    *["1     OCTOBER  21, 2019  PAGE  9", "Y = 77", "y2 = 77", "max y = 77", "see note 4"],
]
SCALES = {"Pa": 1, "kPa": 1e3, "MPa": 1e6, "psi": 6894.757}


def read_in_turn(texts, where):
    """What a run stores of each text: its values, or None if it is refused."""
    reader = Reader({"y": Source.of("y", where)})
    layout, x = OutputLayout(GOAL, reader), np.zeros(1)
    for text in texts:
        Path("stdout.txt").write_text(text)
        found = reader.read(PRINTED)
        found.folder = "."
        try:
            (outcome,) = outcomes_of(found, 1, GOAL, "It", x=x[None])
        except OutputShapeError:
            yield None
        else:
            outcome = layout.admit(outcome, x)
            yield None if outcome.error else np.ravel(outcome.measured["y"])


def a_log(rng):
    where = rng.choice([{}, {"pattern": r"^y = (\S+)"}]) | {"take": "all"}
    return where, lambda values, unit: ([], [f"y = {v!r} {unit}" for v in values])


def a_printed_array(rng):
    form, mark = rng.choice(["y = {} {}", "y: [{}] {}"]), rng.choice([" ", ", "])
    return {}, lambda values, unit: ([], [form.format(mark.join(map(repr, values)), unit)])


def a_table(rng):
    mark, form = rng.choice(["  ", ",", ";", "\t", " | "]), rng.choice(["{!r}", "{:.17E}"])
    keys = rng.choice(
        [range(1, 9), [7, 3, 9, 1, 4, 2], ["wing", "tail", "fin", "nose", "door", "leg"]]
    )
    where = {"column": "y"} | rng.choice([{}, {"after": "^Results"}])

    def lines(values, unit):
        rows = [
            mark.join([str(k), form.format(v), "0.5"]) for k, v in zip(keys, values, strict=False)
        ]
        return ["Results", mark.join(["node", f"y [{unit}]", "z"])], rows

    return where, lines


def damaged(rng, head, rows):
    """Notes, a repeated header, a row that is lost, and one that is flagged or cut."""
    lines, k = list(rows), rng.randrange(len(rows))
    if rng.random() < 0.3:
        lines[k] = rng.choice(["", f"{rows[k]} * over limit", rows[k].replace(".", ".x", 1)])
    for _ in range(rng.randrange(3)):
        k = rng.randint(0, len(lines))
        lines[k:k] = rng.choice([rng.sample(NOTES, rng.randint(1, 3)), head[1:]])
    return [*rng.sample(NOTES, 2), *head, *lines]


@pytest.mark.parametrize("kind", [a_log, a_printed_array, a_table])
def test_the_reader_gives_the_true_values_or_refuses(kind, cases=200):
    read = 0
    for rng in map(random.Random, range(cases)):
        where, lines = kind(rng)
        truth, unit = (
            [rng.uniform(-9e6, 9e6) for _ in range(rng.randint(2, 6))],
            rng.choice([*SCALES]),
        )
        head, rows = lines(truth, "Pa")
        later = damaged(rng, *lines([value / SCALES[unit] for value in truth], unit))
        texts = ["\n".join([*head, *rows]), "\n".join(later)]
        clean, found = read_in_turn(texts, where)
        assert clean.tolist() == truth, texts[0]
        assert found is None or found == pytest.approx(truth, rel=1e-12), texts[1]
        read += found is not None
    assert read > cases / 4  # a reader that refused them all would be of no use


def test_a_first_evaluation_never_loses_a_row_to_a_note(cases=300):
    """With no layout yet, nothing would show that one is lacking."""
    read = 0
    for rng in map(random.Random, range(cases)):
        where, lines = a_table(rng)
        truth = [rng.uniform(-9, 9) for _ in range(rng.randint(2, 6))]
        head, rows = lines(truth, "Pa")
        for _ in range(rng.randint(1, 3)):
            k = rng.randint(0, len(rows))
            rows[k:k] = rng.choice([rng.sample(NOTES, rng.randint(1, 3)), head[1:]])
        (found,) = read_in_turn([text := "\n".join([*head, *rows])], where)
        assert found is None or found.tolist() == truth, text
        read += found is not None
    assert read > cases / 4  # a reader that refused them all would be of no use
