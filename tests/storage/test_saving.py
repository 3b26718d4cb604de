import os
from pathlib import Path

import pytest

import saea_torch as st
from saea_torch.storage.text import saving
from support.processes import posix


def test_a_failure_leaves_the_old_file_and_nothing_else(monkeypatch):
    (path := Path("notes.csv")).write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left")))
    with pytest.raises(OSError, match="No space left"):
        saving.save(path, b"new", b"old")
    assert (path.read_bytes(), os.listdir()) == (b"old", ["notes.csv"])


def test_a_file_that_somebody_saved_meanwhile_stays():
    (path := Path("notes.csv")).write_bytes(b"typed since")
    with pytest.raises(OSError, match="changed it meanwhile"):
        saving.save(path, b"new", b"old")
    assert path.read_bytes() == b"typed since"


@posix("links and modes")
def test_a_link_and_the_mode_stay():
    (real := Path("real.csv")).write_bytes(b"old")
    real.chmod(0o640)
    Path("link.csv").symlink_to(real)
    saving.save("link.csv", b"new", b"old")
    assert (real.read_bytes(), real.stat().st_mode & 0o777) == (b"new", 0o640)


def test_to_csv_keeps_a_copy_of_anything_but_its_own_table():
    history = st.minimize(sum, [(0, 1)], max_evals=3).history
    for _ in range(2):
        history.to_csv("all.csv")
    Path("all.csv").write_bytes(
        typed := Path("all.csv").read_bytes().replace(b"ok,", b"ok,vial 7", 1)
    )
    with pytest.warns(UserWarning, match=r"all\.old1\.csv"):
        history.to_csv("all.csv")
    assert (Path("all.old1.csv").read_bytes(), len(os.listdir())) == (typed, 2)


@posix("modes")
def test_the_copy_of_a_private_file_is_private():
    (path := Path("recipes.csv")).write_bytes(b"secret")
    path.chmod(0o600)
    with pytest.warns(UserWarning, match="old1"):
        saving.keep_a_copy(path, b"secret")
    assert Path("recipes.old1.csv").stat().st_mode & 0o777 == 0o600
