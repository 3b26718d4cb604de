"""A surrogate's stored forms. Their keys are in users' files, and must never change.

Its file is a dict of text, a version and tensors, which plain `torch.load` opens.
"""

import io
import os
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_torch.results.pickled import _as_data
from saea_torch.results.surrogate.inputs import ModelInputs
from saea_torch.results.surrogate.outputs import OutputColumns
from saea_torch.results.surrogate.process import GPData
from saea_torch.storage import codec, pickles
from saea_torch.storage.text import saving
from saea_torch.surrogates.warps import Warp

FORMAT, VERSION = "saea-torch surrogate", 1

_COLUMN_KEYS = "name", "shape", "complex", "unit", "formula", "exact"  # of `OutputColumns`
_OLD_FIELDS = (  # of each Gaussian process, up to release 0.4
    *("logs", "terms", "mask", "root", "whitened", "scale"),
    *("warp_zero", "warp_bend", "warp_mean", "warp_spread", "left_out"),
)


def description(
    inputs: ModelInputs, outputs: list[str], columns: list[OutputColumns], literals: bool
) -> dict[str, Any]:
    """All of a model that is not a tensor. With `literals`, it suits JSON."""
    return {
        "space": codec.space_data(inputs.space, literals),
        "answer": inputs.answer,
        "medians": inputs.medians,
        "cases": inputs.cases,
        "other_names": inputs.other_names,
        "settings": inputs.settings,
        "outputs": outputs,
        "columns": [dict(zip(_COLUMN_KEYS, column, strict=True)) for column in columns],
    }


def from_description(
    data: dict[str, Any], literals: bool
) -> tuple[ModelInputs, list[str], list[OutputColumns]]:
    """Up to release 0.4, it has only the space and the outputs."""
    inputs = ModelInputs(
        space=codec.space_from(data["space"], literals),
        answer=data.get("answer"),
        medians=data.get("medians", {}),
        cases=data.get("cases", {}),
        other_names=tuple(data.get("other_names", ())),
        settings=data.get("settings", {}),
    )
    rows = ([column[key] for key in _COLUMN_KEYS] for column in data.get("columns", ()))
    columns = [OutputColumns(name, tuple(shape), *rest) for name, shape, *rest in rows]
    return inputs, data["outputs"], columns or [OutputColumns(name) for name in data["outputs"]]


def write(path: str | os.PathLike[str], state: dict[str, Tensor]) -> None:
    torch.save({"format": FORMAT, "version": VERSION, "state": state}, buffer := io.BytesIO())
    if (old := saving.read_existing(path)) and _contents(old).get("format") != FORMAT:
        saving.keep_a_copy(path, old)
    saving.save(path, buffer.getvalue(), old)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The model's `state_dict`, or of a pickled one, what its `__setstate__` takes."""
    data = Path(path).expanduser().read_bytes()
    contents = _contents(data) or _pickled_model(data)
    if {"form", "scores"} <= contents.keys() or {"description", "tensors"} <= contents.keys():
        return contents
    if contents.get("format") != FORMAT or not isinstance(contents.get("state"), dict):
        text = f"{path} is not a saved surrogate, or is damaged."
        if data.startswith(b"SQLite"):
            text += ' It may be a run file: use st.load(path).surrogate("all").'
        raise ValueError(text)
    if contents.get("version") != VERSION:
        raise ValueError(
            f"{path} is a surrogate of version {contents.get('version')}, and this release reads "
            f"version {VERSION}. Upgrade saea-torch."
        )
    return contents["state"]


def upgrade(state: dict[str, Any], prefix: str) -> None:
    """In place. A state without `order` has each Gaussian process's factors, and not its data."""
    if f"{prefix}terms0" not in state:
        return
    for k in range(sum(key.startswith(f"{prefix}terms") for key in state)):
        old = {name: state.pop(f"{prefix}{name}{k}") for name in _OLD_FIELDS}
        warp = Warp(*(old[name] for name in _OLD_FIELDS if name.startswith("warp_")))
        targets = torch.linalg.solve_triangular(old["root"][0], old["whitened"][0], upper=False)
        points = old["terms"][0].chunk(3, 1)[0]
        values, ratios = warp.invert(targets), torch.zeros_like(points[0])
        data = GPData(points, values, old["logs"], ratios, warp.zero, warp.bend)
        state.update({f"{prefix}{name}{k}": part for name, part in data._asdict().items()})
    scores = state[f"{prefix}scores"]
    state[f"{prefix}order"] = torch.arange(scores.shape[1], device=scores.device, dtype=torch.int64)


def _contents(data: bytes) -> dict[str, Any]:
    """Nothing, if it is damaged, or is no dict of plain data."""
    try:
        if zipfile.ZipFile(io.BytesIO(data)).testzip():  # torch does not check the checksums
            return {}
        contents = _plain_load(data)
    except Exception:  # torch raises many kinds for a file that is not its own
        return {}
    return contents if isinstance(contents, dict) else {}


class _TensorUnpickler(pickles._Unpickler):
    """It builds tensors too, and all else as plain records."""

    def find_class(self, module: str, name: str) -> Any:
        builders = {
            ("torch._utils", "_rebuild_tensor_v2"): torch._utils._rebuild_tensor_v2,
            ("torch.storage", "_load_from_bytes"): _plain_load,
            ("collections", "OrderedDict"): dict,
            ("saea_torch", "_blank"): lambda kind: type(kind, (pickles.Record,), {})(),
        }
        return builders.get((module, name)) or super().find_class(module, name)


def _pickled_model(data: bytes) -> dict[str, Any]:
    """Nothing, if it is no pickle of a `RunModel`."""
    try:
        if data.startswith(b"PK"):  # from torch.save
            reader = SimpleNamespace(__name__="records", Unpickler=_TensorUnpickler)
            record = torch.load(io.BytesIO(data), "cpu", reader, weights_only=False)
        else:
            record = _TensorUnpickler(io.BytesIO(data)).load()
    except Exception:  # a file that is no pickle may raise any kind
        return {}
    if type(record).__name__ != "RunModel":
        return {}
    if "version" in (old := record.state):
        return old
    tensors = old["_buffers"]
    for k, part in enumerate(old.get("_parts", ())):  # release 0.3 kept them outside the buffers
        process, warp, left_out = part.arguments
        fields = zip(_OLD_FIELDS, (*process.arguments, *warp.arguments, left_out), strict=True)
        tensors |= {f"{name}{k}": values for name, values in fields}
        scores = np.array([np.ravel(old[name]) for name in ("error", "r2", "skill")])
        tensors["scores"] = left_out.new_tensor(scores)
    description = {"space": _as_data(old["_space"]), "outputs": old["outputs"]}
    return {"description": description, "tensors": tensors}


def _plain_load(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
