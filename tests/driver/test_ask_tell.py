import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as some
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import saea_torch as st
from support.methods import bowl, distinct, optimizer, run


def values(x):
    return [bowl(point) for point in x]


def test_the_loop_equals_minimize():
    asker = optimizer("gsga")
    while not asker.done:
        asker.tell(x := asker.ask(), values(x))
    np.testing.assert_array_equal(asker.result().history.x, run("gsga").history.x)
    assert asker.ask().shape == (0, 3)


@pytest.mark.parametrize("rounded", [np.float32, lambda x: x.round(6)], ids=["float32", "decimals"])
def test_rounded_points_are_matched(rounded):
    asker = optimizer("gsga", [(-5, 5), (0, 1e-3), (1e3, 2e7)])
    x = asker.ask(20)
    asker.tell(rounded(x[::-1]), values(x[::-1]))
    assert len(asker.pending) == 0
    np.testing.assert_array_equal(asker.result().history.x, rounded(x[::-1]))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, y: (x, y[:-1]),
        lambda x, y: (x[:, :2], y),
        lambda x, y: (x.T, y),
        lambda x, y: (x, np.reshape(y, (2, 2))),
        lambda x, y: (x, [*y[:-1], "oops"]),
        lambda x, y: (np.vstack([x[:-1], [np.nan, 0, 0]]), y),
    ],
)
def test_a_bad_tell_is_refused_whole(spoil):
    asker = optimizer("gsga")
    x = asker.ask(4)
    with pytest.raises(ValueError):
        asker.tell(*spoil(x, values(x)))
    assert asker.result().nfev == 0
    np.testing.assert_array_equal(asker.pending, x)


def test_one_lost_point_does_not_stall_the_run():
    asker = optimizer("gsga")
    (lost,) = asker.ask(1)
    while not asker.done:
        asker.tell(x := asker.ask(), values(x))
    assert asker.result().nfev == 59
    asker.tell(lost, bowl(lost))
    assert asker.result().nfev == 60


def test_results_can_come_back_to_a_new_optimizer(tmp_path):
    x = optimizer("deso", checkpoint=tmp_path / "run.db").ask(5)
    with optimizer("deso", checkpoint=tmp_path / "run.db") as later:
        later.tell(x[3:], values(x[3:]))
        np.testing.assert_array_equal(later.ask(3), x[:3])
    assert list(st.load(tmp_path / "run.db").history.source) == ["design"] * 2


class AskTellFailReopen(RuleBasedStateMachine):
    BUDGET = 40

    @initialize(method=some.sampled_from(["gsga", "pespso", "deso", "bis-saha", "str-ga", "de"]))
    def open(self, method):
        self.folder, self.method = tempfile.TemporaryDirectory(), method
        self.path = Path(self.folder.name, "run.db")
        self.out, self.orphans, self.told = [], [], []
        self.asker = optimizer(method, max_evals=self.BUDGET, checkpoint=self.path)

    @rule(count=some.integers(1, 14))
    def ask(self, count):
        x = self.asker.ask(count).tolist()
        assert len(x) == min(count, max(0, self.BUDGET - len(self.told) - len(self.out)))
        assert distinct([point for point, _ in self.told] + self.out + x)
        self.out += x
        self.orphans = [point for point in self.orphans if point not in x]

    @precondition(lambda self: self.out or self.orphans)
    @rule(
        random=some.randoms(use_true_random=False), count=some.integers(1, 14), fail=some.booleans()
    )
    def tell(self, random, count, fail):
        x = random.sample(self.out + self.orphans, min(count, len(self.out + self.orphans)))
        y = [np.nan] * fail + values(x[fail:])
        self.asker.tell(x, y)
        self.told += zip(x, y, strict=True)
        self.out, self.orphans = ([p for p in ps if p not in x] for ps in (self.out, self.orphans))

    @rule()
    def reopen(self):
        self.asker.close()
        self.asker = optimizer(self.method, max_evals=self.BUDGET, checkpoint=self.path)
        self.out, self.orphans = [], self.orphans + self.out

    @invariant()
    def memory_and_file_hold_exactly_what_was_told(self):
        for result in (self.asker.result(), st.load(self.path)):
            assert result.history.x.tolist() == [x for x, _ in self.told]
            np.testing.assert_array_equal(result.history.y, [y for _, y in self.told])
        assert self.asker.pending.tolist() == self.out
        assert self.asker.done == (len(self.told) >= self.BUDGET)

    def teardown(self):
        if hasattr(self, "asker"):
            self.asker.close()
            self.folder.cleanup()


TestAskTellFailReopen = AskTellFailReopen.TestCase
TestAskTellFailReopen.settings = settings(stateful_step_count=25)
