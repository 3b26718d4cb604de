"""Reading a pickle as plain records. No module that it names is imported, and none of it is run."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np


class Record:
    """Stands for any object in a pickle. Its class has that object's class's name."""

    arguments: tuple[Any, ...]
    state: Any
    items: dict[Any, Any]

    def __new__(cls, *arguments: Any, **_: Any) -> "Record":
        record = super().__new__(cls)
        record.arguments, record.state, record.items = arguments, None, {}
        return record

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def append(self, value: Any) -> None:
        self.items[len(self.items)] = value

    def __call__(self, *arguments: Any) -> "Record":
        return Record(*arguments)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.arguments))})"


def _record_class(name: str) -> type[Record]:
    return type(name, (Record,), {})


def _from_a_buffer(data: Any, dtype: Any, shape: Any, order: Any, axes: Any = None) -> np.ndarray:
    if axes is not None:
        return np.frombuffer(data, dtype).reshape(shape).transpose(axes).copy()
    return np.frombuffer(data, dtype).reshape(shape, order=order).copy()


# By package and name, what stands in for the functions that pickles make data with.
_BUILDERS: dict[tuple[str, str], Any] = {
    ("numpy", "dtype"): np.dtype,
    ("numpy", "_reconstruct"): lambda *_: np.empty(0),
    ("numpy", "_frombuffer"): _from_a_buffer,
    ("numpy", "scalar"): lambda dtype, data: np.frombuffer(data, dtype)[0],
    ("builtins", "complex"): complex,
    ("_codecs", "encode"): lambda text, _: text.encode("latin-1"),  # bytes, up to protocol 2
    ("__builtin__", "bytes"): lambda: b"",
    ("cloudpickle", "_make_skeleton_class"): lambda _, name, *rest: _record_class(name),
    ("cloudpickle", "_make_skeleton_enum"): lambda _, name, *rest: _record_class(name),
    ("saea_torch", "Standing"): str,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _BUILDERS.get((module.partition(".")[0], name)) or _record_class(name)


def is_one(path: Path) -> bool:
    """From protocol 2 on, a pickle begins with this byte."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1) == pickle.PROTO


def records_in(pickled: bytes) -> Any:
    return _Unpickler(io.BytesIO(pickled)).load()
