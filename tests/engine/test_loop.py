"""The one loop keeps every result, whichever batch and evaluator it runs."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import saea_torch as st
from saea_torch.algorithms.protocol import states
from saea_torch.storage.batch_file import BatchFile
from saea_torch.storage.run_file import RunFile

BOX = [(-1, 2)] * 2


class Bowl:
    """It counts its evaluations."""

    def __init__(self):
        self.values = []

    def __call__(self, x, run=None):
        y = np.square(x).sum(-1)
        self.values += np.ravel(y).tolist()
        return y


def alone(fun, **options):
    return [st.minimize(fun, BOX, "de", max_evals=24, seed=0, **options)]


def on_threads(fun, **options):
    with ThreadPoolExecutor(3) as threads:
        return alone(fun, executor=threads, **options)


WAYS = {
    "one by one": alone,
    "in batches": lambda fun, **options: alone(fun, vectorized=True, batch_size=4, **options),
    "on workers": on_threads,
    "in step": lambda fun, **options: on_threads(fun, synchronous=True, **options),
    "many": lambda fun, **options: st.minimize_many(
        fun, BOX, "de", runs=3, max_evals=8, batch_size=6, seed=0, **options
    ),
}


@pytest.mark.parametrize("fault", [KeyboardInterrupt, st.RunFileError])
@pytest.mark.parametrize("way", WAYS)
def test_a_fault_while_saving_loses_no_result(way, fault, tmp_path, monkeypatch):
    save, commits = RunFile.save, itertools.count()

    def failing_once(self, entries, *args, **keywords):
        if any(entry.outcome for entry in entries.values()) and next(commits) == 1:
            raise fault
        save(self, entries, *args, **keywords)

    monkeypatch.setattr(RunFile, "save", failing_once)
    fun = Bowl()
    with pytest.raises(fault) as caught:
        WAYS[way](fun, checkpoint=tmp_path / "run")
    so_far = caught.value.result if way == "many" else [caught.value.result]
    assert sorted(np.hstack([result.history.y for result in so_far])) == sorted(fun.values)

    results = WAYS[way](fun, checkpoint=tmp_path / "run")
    assert sum(result.nfev for result in results) == 24 == len(fun.values)


@pytest.mark.parametrize("is_written", [False, True])
def test_ctrl_c_while_a_tensor_batch_saves_keeps_that_call_once(is_written, tmp_path, monkeypatch):
    put, commits = BatchFile.put, itertools.count()

    def interrupted_once(self, number, call):
        is_hit = next(commits) == 1
        if is_written or not is_hit:
            put(self, number, call)
        if is_hit:
            raise KeyboardInterrupt

    monkeypatch.setattr(BatchFile, "put", interrupted_once)
    fun, method = Bowl(), st.algorithms.DESO(design=6, strategy="screening")
    options = {"runs": 2, "max_evals": 10, "seed": 0, "checkpoint": tmp_path / "runs"}
    with pytest.raises(KeyboardInterrupt):
        st.minimize_many(fun, BOX, method, **options)
    results = st.minimize_many(fun, BOX, method, **options)
    assert sorted(np.hstack([result.history.y for result in results])) == sorted(fun.values)
    assert len(fun.values) == 20


def test_a_coarse_part_of_a_batch_is_not_evaluated_after_an_error():
    sizes = []

    def fine(x):
        if sizes:
            sizes.append(None)
            raise RuntimeError("no licence")
        return np.square(x).sum(1)

    def coarse(x):
        sizes.append(len(x))
        return np.square(x - 0.1).sum(1)

    options = {"coarse_cost": 0.2, "vectorized": True, "batch_size": 3, "max_evals": 20, "seed": 0}
    with pytest.raises(RuntimeError, match="no licence") as caught:
        st.minimize(fine, BOX, coarse=coarse, **options)
    assert sizes[-1] is None and len(caught.value.result.coarse_history) == sum(sizes[:-1])


def test_a_state_is_not_flattened_without_a_run_file(monkeypatch):
    monkeypatch.setattr(states, "flattened", pytest.fail)
    assert st.minimize(Bowl(), BOX, "de", max_evals=150, seed=0).nfev == 150
