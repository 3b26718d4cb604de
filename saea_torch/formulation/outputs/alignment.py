"""Pairing a model's values with the data of a fit, by their shapes and their labels."""

import datetime
import itertools
import numbers
from functools import lru_cache
from typing import Any

import numpy as np

from saea_torch._arrays import brief

Labels = tuple[tuple[str, ...], ...]  # along each axis that is longer than 1; () if it has none

_MOST_AXES = 4  # whose orders are tried


class Labelled(np.ndarray):
    """Numbers with the index and the columns that pandas gave them. Arithmetic drops those."""

    labels: Labels = ()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return labelled, (np.asarray(self), self.labels)


class Mismatch(ValueError):
    """Values that do not fit what is stated. Its text follows the name of the output."""


def labelled(values: np.ndarray, labels: Any) -> np.ndarray:
    if not labels:
        return values
    view = values.view(Labelled)
    view.labels = _shared(tuple(map(tuple, labels)))
    return view


def labels_of(value: Any) -> Labels:
    """Of a pandas Series or DataFrame, or of values that came from one."""
    if hasattr(value, "iloc"):
        return tuple(tuple(map(_as_text, axis)) for axis in value.axes if len(axis) > 1)
    return value.labels if isinstance(value, Labelled) else ()


def align(values: np.ndarray, data: np.ndarray, labels: Labels) -> np.ndarray:
    """The values in the shape and the order of the data, which have these labels."""
    own, squeezed = labels_of(values), np.asarray(values).squeeze()
    if labels and len(own) == len(labels) and own != labels:
        return _by_label(squeezed, own, ~np.isnan(data).squeeze(), labels).reshape(data.shape)
    require_size(values, data.size)
    wanted = data.squeeze().shape
    if min(squeezed.ndim, len(wanted)) < 2 or squeezed.shape == wanted:
        return squeezed.reshape(data.shape)  # a flat array stands for a matrix, row by row
    transposes = [squeezed.transpose(order) for order in _orders(squeezed.ndim)]
    if len(fitting := [array for array in transposes if array.shape == wanted]) != 1:
        raise Mismatch(f"has the shape {values.shape}, and its data {data.shape}.")
    return fitting[0].reshape(data.shape)


def require_size(values: np.ndarray, size: int) -> None:
    if values.size != size:
        raise Mismatch(f"must have {size} number{'s' if size > 1 else ''}, but has {values.size}.")


def _by_label(values: np.ndarray, own: Labels, is_needed: np.ndarray, labels: Labels) -> np.ndarray:
    """A table may also be transposed."""
    faults = []
    for order in _orders(values.ndim):
        try:
            rows = [
                _positions(own[axis], labels[k], np.moveaxis(is_needed, k, 0))
                for k, axis in enumerate(order)
            ]
            return values.transpose(order)[np.ix_(*rows)]
        except Mismatch as fault:
            faults.append(fault)
    raise faults[0]


def _positions(own: tuple[str, ...], wanted: tuple[str, ...], is_needed: np.ndarray) -> list[int]:
    """Where each wanted label is among the model's own. Any will do where there is no datum."""
    remedy = "To pair them by position, use .to_numpy()."
    if own == wanted:
        return list(range(len(own)))
    if _is_a_count(own) or _is_a_count(wanted):  # pandas numbers an axis that was given no labels
        if len(own) == len(wanted) and not all(t.lstrip("-").isdigit() for t in own + wanted):
            return list(range(len(own)))
        raise Mismatch(f"has the labels {brief(own)}, and its data {brief(wanted)}. {remedy}")
    places = {label: k for k, label in enumerate(own)}
    if len(places) < len(own):
        raise Mismatch(f"has a label twice, and other labels than its data. {remedy}")
    for label, is_measured in zip(wanted, is_needed, strict=True):
        if label not in places and is_measured.any():
            raise Mismatch(f"has no value at {label}, where its data have one. {remedy}")
    return [places.get(label, 0) for label in wanted]


def _is_a_count(labels: tuple[str, ...]) -> bool:
    return all(label == str(k) for k, label in enumerate(labels))


def _orders(axes: int) -> list[tuple[int, ...]]:
    """The order as it stands comes first."""
    return list(itertools.permutations(range(axes))) if axes <= _MOST_AXES else []


def _as_text(label: Any) -> str:
    """Labels that mean the same have the same text: 0.1 * 3 and 0.3, or a day and its midnight."""
    if isinstance(label, tuple):
        return ", ".join(map(_as_text, label))
    if isinstance(label, datetime.datetime):
        moment = label.astimezone(datetime.UTC) if label.tzinfo else label
        return moment.isoformat().removesuffix("T00:00:00")
    if isinstance(label, numbers.Real) and label % 1 == 0:
        return str(int(label))  # type: ignore[call-overload]
    return f"{label:.12g}" if isinstance(label, float | np.floating) else str(label)


@lru_cache(maxsize=64)
def _shared(labels: Labels) -> Labels:
    """Every evaluation has the same labels, so one copy serves them all."""
    return labels
