"""The result in a pickle. Releases 0.1 to 0.4 pickled their objects, which become data here."""

from pathlib import Path
from typing import Any

import numpy as np

from saea_torch.results.history import History
from saea_torch.results.ledger import ledgers_of
from saea_torch.results.result import Result, Stop
from saea_torch.results.summary import summarise
from saea_torch.storage import codec
from saea_torch.storage.codec import Data
from saea_torch.storage.pickles import Record, records_in
from saea_torch.storage.run_file import RunFileError

# The fields of the named tuples in those pickles. Earlier releases have only the first ones.
_FIELDS = {
    "Goal": (
        *("objectives", "constraints", "maximised", "equalities", "tolerance", "residuals"),
        *("noisy", "scales_tolerance", "figures", "formulas"),
    ),
    "Settings": (
        *("space", "goal", "budget", "seed", "method", "identity", "device", "kernel"),
        *("coarse_cost", "fingerprint", "searched_from", "ties"),
    ),
    "Entry": ("x", "source", "outcome", "position", "asked", "allowed", "handed_out", "earlier"),
    "Figure": codec.OUTPUT_KEYS,
    "Outcome": codec.OUTCOME_KEYS,
}


def result_in(path: Path) -> Any:
    try:
        return _converted(records_in(path.read_bytes()))
    except Exception as error:  # damaged data can raise almost anything
        raise RunFileError(
            f"{path} cannot be read as the pickle of a Result or an Optimizer: {error}"
        ) from error


def _converted(found: Any) -> Any:
    if isinstance(found, list | tuple):
        return list(map(_converted, found))
    if isinstance(found, dict):
        return {key: _converted(v) if isinstance(v, Record) else v for key, v in found.items()}
    if isinstance(found, Record) and "history" in found.items:
        return _of_a_result(found.items)
    if isinstance(found, Record) and isinstance(found.state, bytes):
        return _of_an_optimizer(records_in(found.state))
    raise ValueError(f"it holds a {type(found).__name__}.")


def _of_a_result(items: Data) -> Result:
    result = Result(items)
    for name in items.keys() & {"history", "coarse_history"}:
        data = items[name].state
        result[name] = history = History.__new__(History)
        history.__setstate__(data if "version" in data else _history_data(data, items["fun"]))
    result.setdefault("max_evals", result.nfev)
    result.setdefault("pending", result.history.x[:0])
    result.setdefault("pending_ids", [])
    result.setdefault("method_settings", result.method)
    return result


def _history_data(old: Data, fun: Any) -> Data:
    if old.get("_goal") is not None:
        return old | {key: _as_data(old[key]) for key in ("_goal", "_variables")}
    # Release 0.1 kept neither the goal nor the bounds.
    x, y, g = old["x"], old["y"], old["g"]
    objectives = int(np.prod(y.shape[1:]))
    is_maximised = objectives == 1 and fun > np.fmin.reduce(y[(g <= 0).all(1)], initial=np.inf)
    goal = {"objectives": objectives, "constraints": g.shape[1]}
    box = [
        {"kind": "Real", "low": column.min(), "high": column.max(), "step": None, "log": False}
        for column in (x if len(x) else np.zeros((1, x.shape[1]))).T
    ]
    return old | {"_goal": goal | {"maximised": [0] if is_maximised else []}, "_variables": box}


def _of_an_optimizer(state: Data) -> Result:
    run = codec.of_a_known_version(state)["run"] if "version" in state else _run_data(state["_run"])
    ledgers = [list(map(codec.entry_from, points)) for points in run["points"]]
    for entries, pending in zip(ledgers, run["pending"], strict=True):
        for row in pending:
            entries[row] = entries[row]._replace(handed_out=True)
    settings = codec.settings_from(run["settings"], literals=False)
    stop = run["stop"] and Stop(*run["stop"])
    return summarise(ledgers_of(settings, ledgers), settings, stop, run["seconds"])


def _run_data(run: Record) -> Data:
    """As `Run.as_data` has it. Before release 0.4, the run itself was the fine model's book."""
    old = run.state
    books = [book.state for book in old.get("books") or (run, old.get("coarse")) if book]
    return {
        "settings": _as_data(old["settings"]),
        "points": [_as_data(book["ledger"].state["entries"]) for book in books],
        "pending": [book["pending"] for book in books],
        "stop": old["stop"] and old["stop"].arguments,
        "seconds": old["_seconds"],
    }


def _as_data(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_as_data, value))
    if not isinstance(value, Record):
        return value
    kind = type(value).__name__
    if kind in _FIELDS:
        return codec.keyed(_as_data(value.arguments), _FIELDS[kind])
    if kind == "Formulas":
        return [formula.arguments[:2] for formula in value.arguments[0]]
    if kind == "Space":
        names = value.state["names"] if value.state["named"] else None
        return {"names": names, "variables": _as_data(value.state["variables"])}
    return value.state | {"kind": kind}  # a variable
