"""One run through `Optimizer`, and its twin through sheets."""

import csv
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import settings
from hypothesis import strategies as some
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import saea_torch as st
from saea_torch.cli import lab

BOUNDS = {"a": (0, 1), "b": (0, 1)}
NAMES = "cost", "size", "colour"
LOST = some.sampled_from([None, None, None, *NAMES])


class BothWays(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.limit = tempfile.TemporaryDirectory(), 1.0
        self.out, self.told, self.corrections = {}, {}, 0  # by (is_coarse, id)
        self.open()
        for count in (6, 6):  # enough pairs for the coarse model to take part
            self.ask(count)
            while self.out:
                self.tell(0, None)

    def open(self):
        outputs = {"cost": "minimize", "size": st.Limit(max=self.limit), "colour": "track"}
        options = {
            "outputs": outputs,
            "max_evals": 40,
            "seed": 0,
            "coarse_cost": 0.1,
            "named": True,
        }
        paths = (Path(self.folder.name, name) for name in ("direct.db", "sheets.db"))
        self.direct, self.twin = (st.Optimizer(BOUNDS, checkpoint=p, **options) for p in paths)
        for ledger in self.direct._run.ledgers:  # as a sheet's are, what is out is not asked again
            ledger.pending |= dict.fromkeys(ledger.out())

    def through_a_sheet(self, key, figures):
        cells = {n: "failed" if v is None else v for n, v in (figures or {}).items()}
        row = {"id": key[1], "model": ("fine", "coarse")[key[0]]} | (cells or {"cost": "withdrawn"})
        with open(path := Path(self.folder.name, "day.csv"), "w", newline="") as file:
            csv.writer(file).writerows([row, row.values()])
        self.twin._reopen()
        lab.tell(self.twin._run, path)

    @rule(count=some.integers(1, 4))
    def ask(self, count):
        (path := Path(self.folder.name, "next.csv")).unlink(missing_ok=True)
        lab.ask(self.twin._run, count, path)
        with open(path, newline="") as file:
            rows = list(csv.DictReader(file))
        points = self.direct.ask(count)
        assert points == [{name: float(row[name]) for name in BOUNDS} for row in rows]
        self.out |= {
            (r["model"] == "coarse", int(r["id"])): p for r, p in zip(rows, points, strict=True)
        }

    @precondition(lambda self: self.out)
    @rule(which=some.integers(0, 99), lost=LOST)
    def tell(self, which, lost):
        p = self.out.pop(key := sorted(self.out)[which % len(self.out)])
        cost = (p["a"] - 0.8) ** 2 + (p["b"] - 0.7) ** 2 - 10 * key[0]
        figures = {"cost": cost, "size": p["a"] + p["b"], "colour": p["a"]} | (
            {lost: None} if lost else {}
        )
        self.direct.tell(p, figures)
        self.through_a_sheet(key, figures)
        self.told[key] = figures

    @rule(which=some.integers(0, 99), name=some.sampled_from([*NAMES, None]))
    def amend(self, which, name):
        if not self.told[key := sorted(self.told)[which % len(self.told)]]:
            return
        self.corrections += 1
        figures = name and {name: 0.001 * self.corrections - 10 * (key[0] and name == "cost")}
        self.direct.amend(None, figures, ids=[key[1]], coarse=key[0])
        self.through_a_sheet(key, figures)
        self.told[key] = figures and self.told[key] | figures

    @rule(limit=some.sampled_from([None, None, 0.6, 1.0, 1.4]))
    def resume(self, limit):
        self.limit = limit or self.limit
        self.direct.close()
        self.twin.close()
        self.open()

    @invariant()
    def nothing_is_lost_and_the_answer_is_fine_feasible_and_current(self):
        for result in (self.direct.result(), st.load(Path(self.folder.name, "sheets.db"))):
            for is_coarse, history in enumerate((result.history, result.coarse_history)):
                own = {
                    key[1]: figures or {}
                    for key, figures in self.told.items()
                    if key[0] == is_coarse
                }
                assert history.id.tolist() == list(own)
                for name in NAMES:
                    wanted = np.array([figures.get(name) for figures in own.values()], float)
                    np.testing.assert_array_equal(history.outputs[name], wanted)
            fine = [f for key, f in self.told.items() if f and not key[0]]
            whole = [f for f in fine if None not in (f["cost"], f["size"])]
            if costs := [f["cost"] for f in whole if f["size"] <= self.limit]:
                assert (result.fun, result.maxcv) == (min(costs), 0)
            else:
                assert not result.success and not result.maxcv <= 0

    def teardown(self):
        self.direct.close()
        self.twin.close()
        self.folder.cleanup()


TestBothWays = BothWays.TestCase
TestBothWays.settings = settings(max_examples=12, stateful_step_count=25)
