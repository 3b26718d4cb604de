import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest

import saea_torch as st
from support.methods import SMALL, bowl, distinct, optimizer, run
from support.processes import TESTS, python

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and rlimits")


@pytest.fixture
def path(tmp_path):
    run("ga", max_evals=20, checkpoint=tmp_path / "run.db")
    return tmp_path / "run.db"


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@posix_only
@pytest.mark.parametrize("share", range(3))
def test_twenty_kills_change_nothing(share, tmp_path):
    methods = list(SMALL)[share::3]
    assert python(TESTS / "support" / "kill_and_resume.py", tmp_path, *methods).split() == methods


def test_a_finished_run_is_free_and_a_larger_budget_extends_it(path):
    calls = []
    assert run("ga", calls.append, max_evals=20, checkpoint=path).nfev == 20
    assert run("ga", calls.append, max_evals=5, checkpoint=path).nfev == 20
    assert calls == []
    extended = run("ga", seed=None, checkpoint=path)
    np.testing.assert_array_equal(extended.history.x, run("ga").history.x)
    assert not path.with_name("run.db-wal").exists()


def test_given_points_are_stored_once(tmp_path):
    start = {"x0": [[0, 0, 0]] * 2, "y0": [1.0, np.nan], "checkpoint": tmp_path / "run.db"}
    run("ga", max_evals=10, **start)
    assert len(run("ga", max_evals=20, **start).history) == 22


@pytest.mark.parametrize("cause", ["method", "release", "damage"])
def test_an_unusable_state_continues_from_the_evaluations(path, cause, monkeypatch):
    before = st.load(path).history.x
    if cause == "release":
        monkeypatch.setattr("saea_torch.engine.opening.__version__", "99")
    if cause == "damage":
        execute(path, "UPDATE run SET value = x'00' WHERE name = 'snapshot'")
    with pytest.warns(UserWarning, match="continues from all the stored evaluations"):
        history = run("deso" if cause == "method" else "ga", max_evals=30, checkpoint=path).history
    np.testing.assert_array_equal(history.x[:20], before)
    assert "design" not in history.source[20:]
    assert distinct(history.x)


def other_database(path):
    path.unlink()
    execute(path, "CREATE TABLE recipes (name)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 99"), "newer"),
        (lambda path: execute(path, "UPDATE points SET y = zeroblob(8) WHERE row = 3"), "damaged"),
        (lambda path: execute(path, "DELETE FROM points WHERE row = 3"), "damaged"),
        (lambda path: execute(path, "DROP TABLE points"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-5000]), "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not a saea_torch run file"),
        (lambda path: path.write_text("1"), "not a saea_torch run file"),
        (other_database, "not a saea_torch run file"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    for use in (st.load, lambda path: run("ga", pytest.fail, checkpoint=path)):
        with pytest.raises(st.RunFileError, match=message):
            use(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("method", "bounds", "message"),
    [
        ("ga", [(-5, 5), (-5, 6), (-5, 5)], r"bounds for x1 are \(-5.0, 5.0\), not \(-5.0, 6.0\)"),
        ("ga", [(-5, 5)] * 4, "3 variables, not 4"),
        ("nsga2", [(-5, 5)] * 3, "objectives"),
    ],
)
def test_another_problem_is_refused(path, method, bounds, message):
    before = path.read_bytes()
    with pytest.raises(st.RunFileError, match=message):
        run(method, pytest.fail, bounds, checkpoint=path)
    assert path.read_bytes() == before


def test_a_missing_file_or_folder(tmp_path):
    with pytest.raises(FileNotFoundError):
        st.load(tmp_path / "run.db")
    with pytest.raises(st.RunFileError, match="existing folder"):
        run("ga", pytest.fail, checkpoint=tmp_path / "nowhere" / "run.db")
    assert not any(tmp_path.iterdir())


def test_a_second_writer_is_refused_and_a_reader_is_not(path):
    with optimizer("ga", checkpoint=path) as writer:
        writer.tell(x := writer.ask(1), bowl(x))
        with pytest.raises(st.RunFileError, match="in use"):
            optimizer("ga", checkpoint=path)
        assert st.load(path).nfev == 21
    assert run("ga", checkpoint=path).nfev == 60


def test_a_closed_optimizer_does_not_overwrite_later_work(path):
    with optimizer("ga", checkpoint=path) as stale:
        x = stale.ask(1)
    run("ga", checkpoint=path)
    with pytest.raises(st.RunFileError, match="has changed"):
        stale.tell(x, 0.0)


@posix_only
def test_a_full_disk_loses_nothing(path):
    script = f"""if True:
        import resource, saea_torch as st
        from support.methods import run
        run("ga")
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
        try:
            run("ga", max_evals=500, checkpoint={str(path)!r})
        except st.RunFileError as error:
            print(error.result.nfev, error)
    """
    evaluated, message = python("-c", script).split(" ", 1)
    assert "disk full" in message
    assert st.load(path).nfev >= int(evaluated) - 1 > 20
    np.testing.assert_array_equal(
        run("ga", max_evals=500, checkpoint=path).history.x, run("ga", max_evals=500).history.x
    )


@pytest.mark.filterwarnings("ignore:The method's state")
def test_format_version_1_opens_whole_and_resumes(tmp_path):
    path = shutil.copy(TESTS / "data" / "format-1.db", tmp_path)
    history = st.load(path).history
    assert history.names == ["span", "chord", "sweep"]
    assert list(history.source[:2]) == ["given", "design"]
    assert list(history.error).count("The objective returned nan.") == 1
    ok = history.status == "ok"
    np.testing.assert_allclose(history.y[ok], [bowl(x) for x in history.x[ok]])
    resumed = run(
        "gsga", bounds=dict.fromkeys(history.names, (-5, 5)), max_evals=20, checkpoint=path
    )
    assert (len(history), len(resumed.history)) == (15, 21)
    np.testing.assert_array_equal(resumed.history.x[:15], history.x)
