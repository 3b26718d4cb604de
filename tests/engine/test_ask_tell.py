import copy
import pickle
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
        assert sorted(self.asker.pending.tolist()) == sorted(self.out + self.orphans)
        assert st.load(self.path).pending.tolist() == self.asker.pending.tolist()
        assert self.asker.done == (len(self.told) >= self.BUDGET)

    def teardown(self):
        if hasattr(self, "asker"):
            self.asker.close()
            self.folder.cleanup()


TestAskTellFailReopen = AskTellFailReopen.TestCase
TestAskTellFailReopen.settings = settings(stateful_step_count=25)


DIALS = [(0, 50), (20, 90), (4, 9), (1, 30)]


def measure(x):
    return np.sum(((x - [31.3, 55, 6.8, 12]) / [50, 70, 5, 29]) ** 2, -1)


@pytest.mark.filterwarnings("ignore:.*instead_of")
def test_settings_typed_with_two_decimals_over_several_sittings(tmp_path):
    x = np.empty((0, 4))
    for _ in range(16):
        with st.Optimizer(DIALS, max_evals=60, seed=0, checkpoint=tmp_path / "run.db") as sitting:
            sitting.tell(x, measure(x))
            x = sitting.ask(4).round(2)
    result = st.load(tmp_path / "run.db")
    assert len(np.unique(result.history.x, axis=0)) >= 58
    assert result.fun < 1e-4
    assert "told" not in result.history.source


@pytest.mark.parametrize("grid", [1, 0.25, 0.1, [5, 10, 0.5, 2]])
def test_coarse_dials_are_matched(grid):
    asker = st.Optimizer(DIALS, seed=0)
    x = np.round(asker.ask(6) / grid) * grid
    asker.tell(x, measure(x))
    assert len(asker.pending) == 0
    np.testing.assert_array_equal(asker.result().history.x, x)


def test_an_unclear_match_warns_and_instead_of_settles_it():
    asker = st.Optimizer([(0, 10)] * 2, x0=[[3.11, 7.02], [3.09, 6.98], [5.123, 5.456]])
    x = asker.ask(3)
    with pytest.warns(UserWarning, match="several pending.*instead_of"):
        asker.tell([3.1, 7.0], 1)
    with pytest.warns(UserWarning, match="stays pending.*instead_of"):
        asker.tell([5.2345, 5.4567], 2)
    with pytest.raises(ValueError, match="instead_of was not asked for"):
        asker.tell([1, 1], 3, instead_of=[9.87, 9.87])
    asker.tell([12, 1], 0, instead_of=x[2])
    result = asker.result()
    assert (len(asker.pending), result.nfev, result.fun) == (1, 3, 1)
    assert result.history.x[-1].tolist() == [12, 1]


@pytest.mark.parametrize("method", ["triad", "gsga", "pespso"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_carries_on_exactly_as_the_original(method, clone):
    original = optimizer(method, constraints={"type": "ineq", "fun": lambda x: 9 - x.sum()})
    for count in (5, 2, 7, 3, 1, 4, 6):
        twin, x = clone(original), original.ask(count)
        np.testing.assert_array_equal(twin.ask(count), x)
        original.tell(x[1:], values(x[1:]))
