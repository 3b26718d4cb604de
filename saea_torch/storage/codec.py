"""The one translation between the library's records and what run files and pickles hold.

Every key and word in quotes here is in users' files, and must never change. The classes, fields and
constants beside them may be renamed freely. To store something new, add a key to the `..._data`
function, and read it in `..._from` with the default that holds for older files.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.formulas.formulas import Formula, Formulas
from saea_torch.formulation.outputs import outcome as outcomes
from saea_torch.formulation.outputs import output as roles
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import Outcome, Standing, Status
from saea_torch.formulation.outputs.output import Output, as_tuples
from saea_torch.formulation.outputs.specs import numbered_outputs
from saea_torch.formulation.variables.kinds import Choice, Integer, Real, Values, Variable
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import Deviation, Variation
from saea_torch.storage import records
from saea_torch.storage.records import Entry, Moment, Settings, Snapshot
from saea_torch.storage.stored_outputs import packed, unpacked

Data = dict[str, Any]

PICKLE_VERSION = 1

# Up to format 4, records were stored as lists in these orders. Older ones end early.
OUTPUT_KEYS = (
    *("name", "role", "min", "max", "equals", "tolerance", "data", "sigma", "size", "unit"),
    *("is_an_input", "data_shape", "labels", "imaginary"),
)
OUTCOME_KEYS = "y", "error", "duration", "residuals", "misfit", "standing", "measured", "notes"


class _Words:
    """The stored word for each of some values. Any other text is stored as it is."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values, self._words = values, {value: word for word, value in values.items()}

    def word(self, value: Any) -> str:
        return self._words.get(value, str(value))

    def value(self, word: str) -> Any:
        return self._values.get(word, word)


_KINDS = _Words({"Real": Real, "Integer": Integer, "Values": Values, "Choice": Choice})
_ROLES = _Words(
    {"minimize": roles.MINIMIZE, "maximize": roles.MAXIMIZE, "track": roles.TRACK}
    | {"limit": roles.LIMIT, "rule": roles.CHEAP_LIMIT, "fit": roles.FIT, "input": roles.INPUT}
)
_STATUSES = _Words(
    {"ok": Status.OK, "incomplete": Status.INCOMPLETE, "wrong shape": Status.WRONG_SHAPE}
    | {"crashed": Status.CRASHED, "set-up error": Status.SET_UP_ERROR}
)
_STANDINGS = _Words(
    {"": Standing.SOUND, "doubtful": Standing.DOUBTFUL, "stale": Standing.STALE}
    | {"withdrawn": Standing.WITHDRAWN, "outage": Standing.OUTAGE}
)
_SOURCES = _Words(
    {"given": records.GIVEN, "told": records.TOLD, "check": records.CHECK}
    | {"recheck": records.RECHECK, "noise check": records.NOISE_CHECK, "probe": records.PROBE}
    | {"confirmation": records.CONFIRMATION, "sample": records.SAMPLE, "x0": records.X0}
)
_NOTES = _Words(
    {"folder": outcomes.FOLDER, "units": outcomes.UNITS, "printed": outcomes.PRINTED}
    | {"origin": outcomes.ORIGIN, "unknown": outcomes.UNKNOWN, "suspects": outcomes.SUSPECTS}
    | {"texts": outcomes.TEXTS, "unsettled": outcomes.UNSETTLED, "retired": outcomes.RETIRED}
)


def of_a_known_version(pickled: Data) -> Data:
    if pickled.get("version", 0) > PICKLE_VERSION:
        raise ValueError("This was pickled by a newer release. Upgrade saea_torch.")
    return pickled


def settings_data(settings: Settings, literals: bool = True) -> Data:
    """With `literals`, labels are written as Python's, which keep a tuple apart from a list."""
    return {
        "space": space_data(settings.space, literals),
        "goal": goal_data(settings.goal),
        "budget": settings.budget,
        "seed": settings.seed,
        "method": settings.method,
        "identity": settings.identity,
        "device": settings.device,
        "kernel": settings.kernel,
        "coarse_cost": settings.coarse_cost,
        "fingerprint": settings.fingerprint,
        "searched_from": settings.searched_from,
        "ties": settings.ties,
        "constraints": settings.constraints,
        "command": settings.command,
    }


def settings_from(data: Data, literals: bool = True, functions: Data | None = None) -> Settings:
    space = space_from(data["space"], literals)
    goal = goal_from(data["goal"], space, functions)
    # Up to format 4, only the equalities among the cheap constraints left a trace.
    has_own_ties = any(o.role == roles.CHEAP_LIMIT and o.equals is not None for o in goal.outputs)
    ties: int = data.get("ties", 0)
    return Settings(
        space,
        goal,
        budget=data["budget"],
        seed=data["seed"],
        method=data["method"],
        identity=data["identity"],
        device=data["device"],
        kernel=data["kernel"],
        coarse_cost=data.get("coarse_cost", 0.0),
        fingerprint=data.get("fingerprint", {}),
        searched_from=data.get("searched_from", 0),
        ties=ties,
        constraints=int(data.get("constraints", 0 if has_own_ties else ties)),
        command=data.get("command", ""),
    )


def space_data(space: Space, literals: bool = True) -> Data:
    if isinstance(space, Variation):
        return space_data(space.design, literals) | {"variation": _variation_data(space, literals)}
    pairs = zip(space.names, space.variables, strict=True)
    variables = [variable_data(name, variable, literals) for name, variable in pairs]
    return {"names": space.names if space.named else None, "variables": variables}


def space_from(data: Data, literals: bool = True) -> Space:
    if "bounds" in data:  # format 1
        return Space(data["bounds"], data.get("integrality"), data.get("log_scale"))
    variables = [variable_from(each, literals) for each in data["variables"]]
    space = Space(dict(zip(data["names"], variables, strict=True)) if data["names"] else variables)
    return _variation_from(data["variation"], space, literals) if "variation" in data else space


def _variation_data(variation: Variation, literals: bool) -> Data:
    """A distribution is its values at the standard normal scores from -5 to 5, in steps of 1/40."""
    cases = [
        [name, [[key, _literal(key, value) if literals else value] for key, value in case.items()]]
        for name, case in variation.cases.items()
    ]
    return {
        "cases": cases,
        "deviations": [[name, d.size, d.is_relative] for name, d in variation.deviations.items()],
        "quantiles": [[name, values] for name, values in variation.quantiles.items()],
        "min_yield": variation.min_yield,
        "takes_dicts": variation.takes_dicts,
    }


def _variation_from(data: Data, design: Space, literals: bool) -> Variation:
    cases = {
        name: {key: ast.literal_eval(value) if literals else value for key, value in settings}
        for name, settings in data["cases"]
    }
    deviations = {name: Deviation(*rest) for name, *rest in data["deviations"]}
    quantiles = {name: list(values) for name, values in data["quantiles"]}
    return Variation(design, cases, deviations, quantiles, data["min_yield"], data["takes_dicts"])


def variable_data(name: str, variable: Variable, literals: bool) -> Data:
    data: Data = {
        "kind": _KINDS.word(type(variable)),
        "when": repr(variable.when) if literals and variable.when else variable.when,
        "unit": variable.unit,
        "_array": variable._array,
    }
    if isinstance(variable, Choice):
        labels = [_literal(name, label) if literals else label for label in variable.labels]
        return data | {"labels": labels}
    if isinstance(variable, Values):
        return data | {"values": variable.values}
    data |= {"low": variable.low, "high": variable.high, "step": variable.step}
    return data | {"log": variable.log, "periodic": variable.periodic}


def variable_from(data: Data, literals: bool) -> Variable:
    label_from: Callable[[Any], Any] = ast.literal_eval if literals else lambda label: label
    when = data.get("when") and label_from(data["when"])
    shared: Data = {"when": when, "unit": data.get("unit", ""), "_array": data.get("_array")}
    kind = _KINDS.value(data["kind"])
    if kind is Choice:
        return Choice(list(map(label_from, data["labels"])), **shared)
    if kind is Values:
        return Values(data["values"], **shared)
    scale = {"step": data["step"], "log": data["log"], "periodic": data.get("periodic", False)}
    return kind(data["low"], data["high"], **scale, **shared)


def _literal(name: str, label: Any) -> str:
    try:
        copy = ast.literal_eval(repr(label))
        if type(copy) is type(label) and copy == label:
            return repr(label)
    except (ValueError, SyntaxError):
        pass
    raise ValueError(
        f"The label {brief(label)} of {name} cannot be stored in a run file. Use text, "
        "numbers or tuples of them as labels, and look the objects up in your function."
    )


def goal_data(goal: Goal) -> Data:
    """Of a formula that is a function, only the name is kept."""
    return {
        "outputs": list(map(_output_data, goal.outputs)),
        "by_name": goal.by_name,
        "formulas": [[formula.name, formula.text] for formula in goal.formulas.each],
        "noisy": goal.noisy,
        "may_be_noisy": goal.may_be_noisy,
        "tolerance": goal.tolerance,
    }


def goal_from(data: Data, space: Space, functions: Data | None = None) -> Goal:
    if stored := data.get("outputs") or data.get("figures"):
        outputs = tuple(map(_output_from, stored))
    else:  # up to format 4, outputs without names were counted
        outputs = numbered_outputs(
            [k in data.get("maximised", ()) for k in range(data.get("objectives", 1))],
            data.get("constraints", 0),
            data.get("equalities", 0),
            None if data.get("scales_tolerance") else data.get("tolerance"),
            data.get("residuals", 0),
        )
    texts = data.get("formulas", ())
    formulas = tuple(Formula(name, text, (functions or {}).get(name)) for name, text in texts)
    goal = Goal(
        outputs,
        by_name=data.get("by_name", bool(stored)),
        formulas=Formulas(formulas).in_space(space),
        noisy=data.get("noisy", False),
        may_be_noisy=data.get("may_be_noisy", False),
    )
    return replace(goal, tolerance=data.get("tolerance", goal.tolerance))


def _output_data(output: Output) -> Data:
    data: Data = {"name": output.name, "role": _ROLES.word(output.role), "size": output.size}
    data |= {"min": output.min, "max": output.max, "equals": output.equals}
    data |= {"tolerance": output.tolerance, "unit": output.unit, "is_an_input": output.is_an_input}
    data |= {"data": output.data, "data_shape": output.data_shape, "labels": output.labels}
    data |= {"sigma": output.sigma, "imaginary": output.imaginary}
    return {key: value for key, value in data.items() if value not in (None, ())}


def _output_from(stored: Any) -> Output:
    data = {key: as_tuples(value) for key, value in keyed(stored, OUTPUT_KEYS).items()}
    return Output(
        data["name"],
        _ROLES.value(data["role"]),
        min=data.get("min"),
        max=data.get("max"),
        equals=data.get("equals"),
        tolerance=data.get("tolerance"),
        data=data.get("data", ()),
        sigma=data.get("sigma", ()),
        size=data.get("size"),
        unit=data.get("unit", ""),
        is_an_input=data.get("is_an_input", False),
        data_shape=data.get("data_shape", ()),
        labels=data.get("labels", ()),
        imaginary=data.get("imaginary", ()),
    )


def entry_data(entry: Entry) -> Data:
    return {
        "x": entry.x,
        "source": _SOURCES.word(entry.source),
        "outcome": entry.outcome and _outcome_data(entry.outcome),
        "position": entry.position,
        "asked": entry.asked,
        "allowed": entry.allowed,
        "handed_out": entry.handed_out,
        "earlier": list(map(_outcome_data, entry.earlier)),
    }


def entry_from(data: Data) -> Entry:
    return Entry(
        data["x"],
        _SOURCES.value(data["source"]),
        outcome=_outcome_from(data["outcome"]) if data["outcome"] else None,
        position=data["position"],
        asked=data.get("asked"),
        allowed=bool(data.get("allowed", True)),
        handed_out=bool(data.get("handed_out")),
        earlier=tuple(map(_outcome_from, data.get("earlier") or ())),
    )


def _outcome_data(outcome: Outcome) -> Data:
    return {
        "y": outcome.y,
        "status": _STATUSES.word(outcome.status),
        "error": outcome.error,
        "duration": outcome.duration,
        "residuals": outcome.residuals,
        "misfit": outcome.unread,
        "standing": _STANDINGS.word(outcome.standing),
        "measured": packed(outcome.measured),
        "notes": {_NOTES.word(k): v for k, v in outcome.notes.items() if k != outcomes.WARNINGS},
    }


def _outcome_from(stored: Any) -> Outcome:
    data = keyed(stored, OUTCOME_KEYS)
    measured, notes = unpacked(data.get("measured")), dict(data.get("notes") or {})
    if measured and "#folder" in measured:  # format 3 kept its number among the outputs
        notes["folder"] = f"{int(measured.pop('#folder')):06}"
    return Outcome(
        np.asarray(data["y"], float),
        status=_STATUSES.value(data.get("status") or _status_in_words(data)),
        error=data["error"],
        duration=np.nan if data["duration"] is None else data["duration"],
        residuals=_numbers(data.get("residuals")),
        unread=_numbers(data.get("misfit")),
        standing=_STANDINGS.value(data.get("standing") or ""),
        measured=measured,
        notes={_NOTES.value(key): value for key, value in notes.items()},
    )


def _status_in_words(outcome: Data) -> str:
    """Up to format 4, only the error said it."""
    if outcome.get("misfit") is not None:
        return "wrong shape"
    if not (error := outcome["error"]):
        return "ok"
    if error.startswith("The objective returned"):
        return "incomplete"
    kinds = "Type", "Index", "Key", "Name", "Attribute", "Import", "ModuleNotFound", "FileNotFound"
    set_up_errors = tuple(f"{kind}Error" for kind in (*kinds, "Permission"))
    return "set-up error" if error.startswith(set_up_errors) else "crashed"


def on_the_host(snapshot: Snapshot) -> Snapshot:
    """With arrays for tensors, so that a machine without a GPU can read it."""
    if snapshot.state is None:
        return snapshot
    state = {k: v.cpu().numpy() if hasattr(v, "cpu") else v for k, v in snapshot.state.items()}
    return snapshot._replace(state=state)


def snapshot_data(snapshot: Snapshot) -> list[Any]:
    """Its state is the method's own, and only the release that wrote it goes on from that."""
    views = [[v.rows, v.pending, v.wanted, v.coarse_rows, v.coarse_pending] for v in snapshot.views]
    return [snapshot.generation, snapshot.unseen, on_the_host(snapshot).state, views]


def snapshot_from(data: list[Any]) -> Snapshot:
    generation, unseen, state, views = data
    return Snapshot(generation, tuple(unseen), state, tuple(Moment(*as_tuples(v)) for v in views))


def keyed(stored: Any, keys: tuple[str, ...]) -> Data:
    return stored if isinstance(stored, dict) else dict(zip(keys, stored, strict=False))


def _numbers(stored: Any) -> np.ndarray | None:
    return None if stored is None or len(stored) == 0 else np.asarray(stored, float)
