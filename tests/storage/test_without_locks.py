"""On NFS without its lock service a lock fails with ENOLCK, which SQLite would wait out."""

import errno
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import saea_torch as st

fcntl = pytest.importorskip("fcntl")


def no_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


def test_a_run_file_is_read_from_a_copy(monkeypatch):
    st.minimize(np.sum, [(0, 1)], "de", max_evals=3, checkpoint="r.db")
    monkeypatch.setattr(fcntl, "lockf", no_locks)
    with closing(sqlite3.connect("r.db")) as other:
        other.execute("BEGIN EXCLUSIVE")  # so that SQLite finds it busy, as it does there
        assert st.load("r.db").nfev == 3


def test_a_run_is_refused_before_any_evaluation(monkeypatch):
    monkeypatch.setattr(fcntl, "lockf", no_locks)
    with pytest.raises(st.RunFileError, match="cannot lock"):
        st.minimize(pytest.fail, [(0, 1)], "de", checkpoint="r.db")
    with pytest.raises(st.RunFileError, match="cannot lock"):
        st.minimize_many(pytest.fail, [(0, 1)], "gsga", runs=2, checkpoint="many.db")
