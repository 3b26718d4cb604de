import copy
import os
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saea_torch as st
from saea_torch.storage import codec


def begun():
    optimizer = st.Optimizer(
        {"kind": st.Choice(["a", ("b", 2)]), "h": st.Real(0, 1, size=2, unit="m")},
        "de",
        named=True,
        formulas={"twice": lambda v: 2 * v["cost"]},
        outputs={"twice": "minimize", "gap": st.Limit(equals=1), "wave": "track"},
        constraints={"type": "ineq", "fun": lambda p: 1.9 - p["h"].sum()},
        seed=0,
    )
    for p in optimizer.ask(6)[:4]:
        wave = pd.Series([1j, p["h"][0]], ["u", "v"])
        optimizer.tell(p, {"cost": p["h"][0], "gap": 1e-3 * p["h"][1] + 1, "wave": wave})
    return optimizer


def assert_alike(found, expected):
    assert repr(found) == repr(expected)
    assert found.pending_ids == expected.pending_ids == [4, 5]
    np.testing.assert_equal(found.pending, expected.pending)
    pd.testing.assert_frame_equal(found.history.to_dataframe(), expected.history.to_dataframe())
    assert found.history._measured[0]["wave"].labels == (("u", "v"),)


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_todays_pickles_open_whole_in_either_way(protocol):
    optimizer = begun()
    result = optimizer.result()
    Path("both.pkl").write_bytes(pickle.dumps([result, optimizer], protocol))
    first, second = pickle.loads(Path("both.pkl").read_bytes())
    for found in (first, second.result(), copy.deepcopy(result), *st.load("both.pkl")):
        assert_alike(found, result)


def test_a_pickle_names_no_module_that_could_move():
    optimizer = begun()
    for thing in (optimizer.result(), optimizer):
        assert b"saea_torch." not in pickle.dumps(thing)
    assert "_blank" in [word for _, word, _ in pickletools.genops(pickle.dumps(optimizer))]


def test_load_runs_nothing_in_a_pickle():
    class Maker:
        def __reduce__(self):
            return os.mkdir, ("made",)

    Path("other.pkl").write_bytes(pickle.dumps(Maker()))
    with pytest.raises(st.RunFileError, match="it holds a mkdir"):
        st.load("other.pkl")
    assert not Path("made").exists()


def test_a_pickle_that_is_cut_off_or_newer_is_refused(monkeypatch):
    result = begun().result()
    Path("cut.pkl").write_bytes(pickle.dumps(result)[:300])
    with pytest.raises(st.RunFileError, match="cannot be read as the pickle"):
        st.load("cut.pkl")
    with monkeypatch.context() as later:
        later.setattr(codec, "PICKLE_VERSION", 99)
        pickled = pickle.dumps(result)
    with pytest.raises(ValueError, match="newer release"):
        pickle.loads(pickled)


@pytest.mark.parametrize(
    ("error", "misfit", "status"),
    [
        ("", None, "OK"),
        ("The objective returned nan.", None, "INCOMPLETE"),
        ("The objective's result must be one number", [], "WRONG_SHAPE"),
        ("Timed out after 3 s.", None, "CRASHED"),
        ("KeyError: 'a'", None, "SET_UP_ERROR"),
    ],
)
def test_the_status_in_an_older_file_is_read_from_its_words(error, misfit, status):
    old = {"x": np.zeros(1), "source": "de", "position": 0}
    entry = codec.entry_from(old | {"outcome": [[np.nan], error, 1.0, None, misfit]})
    assert entry.outcome.status.name == status
