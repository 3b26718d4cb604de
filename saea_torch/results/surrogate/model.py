"""A model of a run, in the user's units, that says how little it knows."""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from saea_torch import _blank, _checks
from saea_torch._device import as_float64, plain_torch
from saea_torch.results.history import History
from saea_torch.results.surrogate import file as model_file
from saea_torch.results.surrogate import outputs as model_outputs
from saea_torch.results.surrogate.inputs import ModelInputs, tensor
from saea_torch.results.surrogate.outputs import OutputColumns, with_formulas
from saea_torch.results.surrogate.process import ModelData, OutputModel
from saea_torch.results.surrogate.training import TrainingSet
from saea_torch.storage import codec
from saea_torch.surrogates.base import Fitted
from saea_torch.surrogates.queries import predict_in_chunks

_OWN_MODELS, _OWN_MODELS_BY_NAME = 4, 16  # outputs; any further ones share their length scales
_CHECKED = 2**18  # numbers of a question at once, as checking them makes several copies


class RunModel(Fitted):
    """Gaussian processes of a run's outputs, each on the plain or log scale that predicts it best.

    `predict` answers by name. As a torch module, call it on points (..., d) as an array, a tensor,
    a DataFrame or dicts. It then gives a tensor (..., k) with the entries of all its outputs in
    their order, or (...) if there is one. It is differentiable in every variable but a `Choice`.

    Attributes:
        outputs: Their names.
        cases: The names of the run's cases. If there are several, each question needs `case=`.
        error: The root mean square error of each output, by leave-one-out cross-validation. It
            holds near the run's points only; use `interval` elsewhere.
        r2: The share of each output's variance that those predictions explain.
        skill: The same on the scale that is modelled. Near 0, the model predicts nothing.
    """

    # `_columns` also has what the formulas among the outputs name. The buffer `order` says where
    # each of their entries is among those of `_parts`, or is -1 for one that has no model.
    outputs: list[str]
    _inputs: ModelInputs
    _columns: list[OutputColumns]
    _parts: list[OutputModel]

    @classmethod
    def of(
        cls, history: History, best: np.ndarray, outputs: str | Iterable[str] | None = None
    ) -> Self:
        """As `Result.surrogate`, for the answer `best`."""
        training = TrainingSet.of(history, best)
        if outputs is None:
            columns = [OutputColumns(name) for name in model_outputs.judged_outputs(history)]
            return cls.trained(training, [column.name for column in columns], columns, _OWN_MODELS)
        names = model_outputs.chosen(history, outputs)
        columns = model_outputs.columns_for(history, names, training.inputs.space)
        return cls.trained(training, names, columns, _OWN_MODELS_BY_NAME)

    @classmethod
    def trained(
        cls,
        training: TrainingSet,
        outputs: list[str],
        columns: list[OutputColumns],
        own_models: int = 1,
    ) -> Self:
        """Of these outputs. `columns` has their layouts, and those of what their formulas name."""
        model = cls()
        model.outputs, model._inputs, model._columns = outputs, training.inputs, columns
        table = np.hstack([training.table(column.name) for column in columns])
        rows = np.zeros(len(table), bool)  # that some part rests on
        left_out = np.full(table.shape, np.nan)
        order = np.full(table.shape[1], -1)
        skills = np.ones(table.shape[1])
        model._parts = []
        for group in model_outputs.groups(columns, table, own_models):
            part, own_rows = training.model_of(table[:, group])
            order[group] = order.max() + 1 + np.arange(len(group))
            left_out[np.ix_(own_rows, group)] = part.left_out
            skills[group] = part.skill
            rows[own_rows] = True
            model._parts.append(part)
        rows = rows if model._parts else np.isfinite(table).all(1)
        with plain_torch(torch.device("cpu")):
            for k, part in enumerate(model._parts):
                for name, values in part.data._asdict().items():
                    model.register_buffer(f"{name}{k}", values)
            model.register_buffer("order", torch.from_numpy(order))
            scores = model._scored(training.x[rows], table[rows], left_out[rows], skills)
            model.register_buffer("scores", tensor(scores))
        return model

    @property
    def cases(self) -> list[str]:
        return list(self._inputs.cases)

    @property
    def error(self) -> Any:
        return self._score(0)

    @property
    def r2(self) -> Any:
        return self._score(1)

    @property
    def skill(self) -> Any:
        return self._score(2)

    def predict(self, x: Any, case: str | None = None) -> dict[str, Any]:
        """Each output by name: a number, or an array in its own shape.

        It refuses a name that it does not know, and warns of a question outside the box.

        Args:
            x: A dict by name. A variable that it leaves out is as in the run's answer, and an
                uncertain input is at its median. For several points, give a variable a list of
                values, or pass a list of dicts, a DataFrame or an array. Each output then has a
                row for each point.
            case: Its name, if the run has cases.
        """
        return self._by_name(self(self._question(x, case), case))

    def predict_interval(
        self, x: Any, level: float = 0.95, case: str | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The two ends of `interval`, each as `predict` gives it."""
        low, high = self.interval(self._question(x, case), level, case)
        return self._by_name(low), self._by_name(high)

    def forward(self, x: Any, case: str | None = None) -> Tensor:
        def predict(points: Tensor, z: Tensor) -> list[Tensor]:
            return [self._joined(self._means(points, z))]

        return self._evaluated(predict, x, case)[0]

    def interval(
        self, x: Any, level: float = 0.95, case: str | None = None
    ) -> tuple[Tensor, Tensor]:
        """The two ends of where a new evaluation should lie. It widens away from the data.

        It includes the scatter that the model cannot follow, be that noise or a rugged function.

        Args:
            level: The share of the time that it should hold the value.
        """
        level = _checks.number("level", level, 0, 1)

        def ends(points: Tensor, z: Tensor) -> list[Tensor]:
            each = [part.interval(z, level) for part in self._parts]
            low, high = (self._joined(self._split([end[k] for end in each], z)) for k in (0, 1))
            if not any(column.formula for column in self._columns):
                return [low, high]
            # A formula has the interval of its own model, stretched to hold its value.
            means = self._joined(self._means(points, z))
            return [low.fmin(means), high.fmax(means)]

        low, high = self._evaluated(ends, x, case)
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as plain data, for `load_surrogate`. That includes the points that it rests on.

        If the file holds anything but a surrogate, a copy of that is kept beside it.
        """
        try:
            self._inputs.as_data()
        except ValueError as error:
            raise ValueError(str(error).replace("a run file", "a file")) from None
        model_file.write(path, {name: t.cpu() for name, t in self.state_dict().items()})

    def extra_repr(self) -> str:
        points = max((len(part.left_out) for part in self._parts), default=0)
        scores = zip(self.outputs, np.ravel(self.r2), strict=True)
        return f"{points} points; R² of " + ", ".join(f"{name} {r2:.3f}" for name, r2 in scores)

    def _question(self, x: Any, case: str | None) -> Tensor:
        """The points (..., D) that `predict` is asked about, checked against the box."""
        if isinstance(x, Tensor) or _is_numeric(x):
            points = self._inputs.with_medians(_as_tensor(x).detach().cpu()).numpy()
            rows = points.reshape(-1, points.shape[-1])
            blocks = np.array_split(rows, max(1, min(len(rows), rows.size // _CHECKED)))
            rows = np.concatenate(list(map(self._inputs.checked, blocks)))
            shape = points.shape[:-1]
        else:
            rows = self._inputs.read(x, case, from_the_answer=True)
            shape = () if len(rows) == 1 and self._inputs.is_one_point(x) else (len(rows),)
        self._inputs.check_the_box(rows, given=x if isinstance(x, Mapping) else ())
        return torch.from_numpy(rows).reshape(*shape, rows.shape[1])

    def _evaluated(
        self, predict: Callable[[Tensor, Tensor], list[Tensor]], x: Any, case: str | None
    ) -> Sequence[Tensor]:
        """predict(points, features) in chunks, with the leading shape and the device of x."""
        if not isinstance(x, Tensor):
            x = _as_tensor(x if _is_numeric(x) else self._inputs.read(x, case))
        points = self._inputs.with_medians(as_float64(x, self.get_buffer("scores").device))
        entries = points.shape[-1] + len(self.get_buffer("order"))
        found = predict_in_chunks(
            lambda chunk: predict(chunk, self._inputs.features(chunk, case)),
            points.reshape(-1, points.shape[-1]),
            (),
            entries,
        )
        found = [t.reshape(*x.shape[:-1], t.shape[-1]).squeeze(-1) for t in found]
        return [(t.float() if x.device.type == "mps" else t).to(x.device) for t in found]

    def _means(self, points: Tensor, z: Tensor) -> dict[str, Tensor]:
        modelled = self._split([part(z) for part in self._parts], z)
        return with_formulas(self._columns, modelled, self._inputs.space, points)

    def _split(self, of_parts: list[Tensor], z: Tensor) -> dict[str, Tensor]:
        """What each part gives (p, ·), by output."""
        unknown = z.new_full((len(z), 1), torch.nan)
        return self._by_column(torch.cat([*of_parts, unknown], 1)[:, self.get_buffer("order")])

    def _by_column(self, table: Tensor) -> dict[str, Tensor]:
        parts = table.split([column.width for column in self._columns], 1)
        return {column.name: part for column, part in zip(self._columns, parts, strict=True)}

    def _joined(self, by_name: dict[str, Tensor]) -> Tensor:
        return torch.cat([by_name[name] for name in self.outputs], 1)

    def _by_name(self, flat: Tensor) -> dict[str, Any]:
        known = {column.name: column for column in self._columns}
        columns = [known[name] for name in self.outputs]
        widths = [column.width for column in columns]
        parts = (flat.unsqueeze(-1) if sum(widths) == 1 else flat).split(widths, -1)
        arrays = (column.shaped(part).numpy() for column, part in zip(columns, parts, strict=True))
        return {n: a if a.ndim else a.item() for n, a in zip(self.outputs, arrays, strict=True)}

    def _scored(
        self, x: np.ndarray, table: np.ndarray, left_out: np.ndarray, skills: np.ndarray
    ) -> np.ndarray:
        """(3, outputs): the error, R² and the skill. An array's entries are pooled."""
        truth, skill = (self._by_column(tensor(t)) for t in (table, skills[None]))
        predicted = self._by_column(tensor(left_out))
        predicted = with_formulas(self._columns, predicted, self._inputs.space, tensor(x))
        scores = []
        for name in self.outputs:
            values = truth[name].where(predicted[name].isfinite(), torch.nan).clamp(-1e150, 1e150)
            missed = float((values - predicted[name]).square().nanmean())
            variance = float((values - values.nanmean(0)).square().nanmean())
            scores.append([missed**0.5, 1 - missed / (variance or 1), float(skill[name].mean())])
        return np.transpose(scores)

    def _score(self, k: int) -> Any:
        scores = self.get_buffer("scores")[k]
        return scores.item() if len(scores) == 1 else scores.cpu().numpy()

    def _description(self, literals: bool = True) -> dict[str, Any]:
        """All that is not a tensor. With `literals`, it suits JSON."""
        columns = [column.as_data() for column in self._columns]
        return self._inputs.as_data(literals) | {"outputs": self.outputs, "columns": columns}

    def _take_description(self, data: dict[str, Any], literals: bool = True) -> None:
        self._inputs, self.outputs = ModelInputs.from_data(data, literals), data["outputs"]
        columns = list(map(OutputColumns.from_data, data.get("columns", ())))
        self._columns = columns or [OutputColumns(name) for name in self.outputs]

    def _form(self) -> str:
        try:
            return json.dumps(self._description())
        except ValueError:  # its labels are objects, so only a model of the same ones can load it
            return f"a model of {self._inputs.space.variables}"

    def _take_form(self, form: str) -> None:
        if form.startswith("{"):
            self._take_description(json.loads(form))
        else:
            super()._take_form(form)

    def __reduce__(self) -> tuple[Any, ...]:
        """As versioned data."""
        data = {"description": self._description(literals=False), "tensors": dict(self._buffers)}
        return _blank, ("RunModel",), data | {"version": codec.PICKLE_VERSION}

    def __setstate__(self, data: dict[str, Any]) -> None:
        Fitted.__init__(self)
        self._take_description(codec.of_a_known_version(data)["description"], literals=False)
        self.load_state_dict(data["tensors"])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """The state decides how many parts there are."""
        model_file.upgrade(state, prefix)
        device = next(self.buffers(), state[f"{prefix}scores"]).device
        count = sum(key.startswith(f"{prefix}points") for key in state)
        names = [f"{name}{k}" for k in range(count) for name in ModelData._fields]
        self._buffers.clear()
        for name in (*names, "order", "scores"):
            self.register_buffer(name, torch.zeros(1, device=device, dtype=torch.float64))
        super()._load_from_state_dict(state, prefix, *args)
        self._rebuild(count)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._rebuild(len(self._parts))
        return self

    def _rebuild(self, count: int) -> None:
        fits = ([self.get_buffer(f"{name}{k}") for name in ModelData._fields] for k in range(count))
        self._parts = [OutputModel(ModelData(*tensors)) for tensors in fits]


def load_surrogate(path: str | os.PathLike[str]) -> RunModel:
    """The model that `RunModel.save` wrote. The file is only data, so opening it runs nothing.

    It also opens a model's `state_dict`, or a whole model that any release pickled or passed to
    `torch.save`, and runs no code of that pickle.
    """
    saved, model = model_file.read(path), RunModel()
    try:
        if "description" in saved:
            model.__setstate__(saved)
        else:
            model.load_state_dict(saved)
    except (RuntimeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The surrogate in {path} is damaged: {error}") from None
    return model


def _as_tensor(x: Tensor | np.ndarray) -> Tensor:
    """In float64, and without a copy where that can be."""
    return as_float64(x if isinstance(x, Tensor) else np.require(x, float, ["C", "W"]))


def _is_numeric(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind in "iuf"
