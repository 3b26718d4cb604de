"""`RunModel`: a surrogate of a run, in the user's units, that says how little it knows."""

import json
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from saea_torch import _blank, _checks
from saea_torch._device import as_float64, plain_torch
from saea_torch.formulation.outputs.output import CHEAP_LIMIT, INPUT, TRACK
from saea_torch.results.history import History
from saea_torch.results.surrogate import file, questions
from saea_torch.results.surrogate.inputs import ModelInputs
from saea_torch.results.surrogate.outputs import (
    OutputColumns,
    column_groups,
    columns_for,
    output_names,
    with_formulas,
)
from saea_torch.results.surrogate.process import CalibratedGP, GPData
from saea_torch.results.surrogate.training import TrainingSet
from saea_torch.storage import codec
from saea_torch.surrogates.base import Fitted
from saea_torch.surrogates.queries import predict_in_chunks

_OWN_MODELS, _OWN_MODELS_BY_NAME = 4, 16  # outputs; any further ones share their length scales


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
    _parts: list[CalibratedGP]

    @classmethod
    def of(
        cls, history: History, best: np.ndarray, outputs: str | Iterable[str] | None = None
    ) -> Self:
        """As `Result.surrogate`, for the answer `best`."""
        training = TrainingSet(history, best)
        if outputs is None:
            others = {o.name for o in history._goal.listed if o.role in (TRACK, INPUT, CHEAP_LIMIT)}
            names = [name for name in history._outputs() if name not in others]
            return cls()._fit(training, names, list(map(OutputColumns, names)), _OWN_MODELS)
        names = output_names(history, outputs)
        columns = columns_for(history, names, training.inputs.space)
        return cls()._fit(training, names, columns, _OWN_MODELS_BY_NAME)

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
        return self._in_chunks(lambda points, z: [self._means(points, z)], x, case)[0]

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
            low = self._joined(self._gathered([low for low, _ in each], z))
            high = self._joined(self._gathered([high for _, high in each], z))
            if not any(column.formula for column in self._columns):
                return [low, high]
            # A formula has the interval of its own model, stretched to hold its value.
            means = self._means(points, z)
            return [low.fmin(means), high.fmax(means)]

        low, high = self._in_chunks(ends, x, case)
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as plain data, for `load_surrogate`. That includes the points that it rests on.

        If the file holds anything but a surrogate, a copy of that is kept beside it.
        """
        try:
            self._description(literals=True)
        except ValueError as error:
            raise ValueError(str(error).replace("a run file", "a file")) from None
        file.write(path, {name: t.cpu() for name, t in self.state_dict().items()})

    def extra_repr(self) -> str:
        points = max((len(part.left_out) for part in self._parts), default=0)
        scores = zip(self.outputs, np.ravel(self.r2), strict=True)
        return f"{points} points; R² of " + ", ".join(f"{name} {r2:.3f}" for name, r2 in scores)

    def _fit(
        self, training: TrainingSet, outputs: list[str], columns: list[OutputColumns], most: int
    ) -> Self:
        """At `most` so many outputs get length scales of their own."""
        self._inputs, self.outputs, self._columns = training.inputs, outputs, columns
        table = np.hstack([training.table(column.name) for column in columns])
        is_used = np.zeros(len(table), bool)
        left_out = np.full(table.shape, np.nan)
        order = np.full(table.shape[1], -1)
        skills = np.ones(table.shape[1])
        self._parts = []
        for k, group in enumerate(column_groups(columns, table, most)):
            part, rows = training.fit(table[:, group])
            self._parts.append(part)
            self._buffers.update({f"{name}{k}": t for name, t in part.data._asdict().items()})
            order[group] = order.max() + 1 + np.arange(len(group))
            left_out[np.ix_(rows, group)] = part.left_out
            skills[group] = part.skill
            is_used[rows] = True
        if not self._parts:  # every output is a formula of the variables
            is_used = np.isfinite(table).all(1)
        with plain_torch(torch.device("cpu")):
            self.register_buffer("order", torch.from_numpy(order))
            scores = self._scores(training.x[is_used], table[is_used], left_out[is_used], skills)
            self.register_buffer("scores", scores)
        return self

    def _scores(
        self, x: np.ndarray, table: np.ndarray, left_out: np.ndarray, skills: np.ndarray
    ) -> Tensor:
        """(3, outputs): the error, R² and the skill. An array's entries are pooled."""
        truth, predicted, skill = (
            self._by_column(as_float64(array)) for array in (table, left_out, skills[None])
        )
        predicted = with_formulas(self._columns, predicted, self._inputs.space, as_float64(x))
        scores = []
        for name in self.outputs:
            values = truth[name].where(predicted[name].isfinite(), torch.nan).clamp(-1e150, 1e150)
            mse = float((values - predicted[name]).square().nanmean())
            variance = float((values - values.nanmean(0)).square().nanmean())
            scores.append([mse**0.5, 1 - mse / (variance or 1), float(skill[name].mean())])
        return as_float64(scores).T.contiguous()

    def _score(self, k: int) -> Any:
        scores = self.get_buffer("scores")[k]
        return scores.item() if len(scores) == 1 else scores.cpu().numpy()

    def _question(self, x: Any, case: str | None) -> Tensor:
        return questions.checked_question(self._inputs, x, case)

    def _in_chunks(
        self, predict: Callable[[Tensor, Tensor], list[Tensor]], x: Any, case: str | None
    ) -> Sequence[Tensor]:
        """predict(points, features), with the leading shape and the device of x."""
        x = questions.as_tensor(self._inputs, x, case)
        points = self._inputs.with_medians(as_float64(x, self.get_buffer("scores").device))
        found = predict_in_chunks(
            lambda chunk: predict(chunk, self._inputs.features(chunk, case)),
            points.reshape(-1, points.shape[-1]),
            batch=(),
            entries_each=points.shape[-1] + len(self.get_buffer("order")),
        )
        found = [t.reshape(*x.shape[:-1], t.shape[-1]).squeeze(-1) for t in found]
        return [(t.float() if x.device.type == "mps" else t).to(x.device) for t in found]

    def _means(self, points: Tensor, z: Tensor) -> Tensor:
        modelled = self._gathered([part(z) for part in self._parts], z)
        return self._joined(with_formulas(self._columns, modelled, self._inputs.space, points))

    def _gathered(self, of_parts: list[Tensor], z: Tensor) -> dict[str, Tensor]:
        """What each part gives (p, ·), by output."""
        unknown = z.new_full((len(z), 1), torch.nan)
        return self._by_column(torch.cat([*of_parts, unknown], 1)[:, self.get_buffer("order")])

    def _by_column(self, table: Tensor) -> dict[str, Tensor]:
        parts = table.split([column.width for column in self._columns], 1)
        return {column.name: part for column, part in zip(self._columns, parts, strict=True)}

    def _joined(self, by_column: dict[str, Tensor]) -> Tensor:
        return torch.cat([by_column[name] for name in self.outputs], 1)

    def _by_name(self, joined: Tensor) -> dict[str, Any]:
        """What `forward` gives, as `predict` gives it."""
        known = {column.name: column for column in self._columns}
        widths = [known[name].width for name in self.outputs]
        parts = (joined.unsqueeze(-1) if sum(widths) == 1 else joined).split(widths, -1)
        shaped = {n: known[n].shaped(part) for n, part in zip(self.outputs, parts, strict=True)}
        return {name: t.numpy() if t.ndim else t.item() for name, t in shaped.items()}

    def _description(self, literals: bool) -> dict[str, Any]:
        return file.description(self._inputs, self.outputs, self._columns, literals)

    def _form(self) -> str:
        try:
            return json.dumps(self._description(literals=True))
        except ValueError:  # its labels are objects, so only a model of the same ones can load it
            return f"a model of {self._inputs.space.variables}"

    def _take_form(self, form: str) -> None:
        if form.startswith("{"):
            data = json.loads(form)
            self._inputs, self.outputs, self._columns = file.from_description(data, literals=True)
        else:
            super()._take_form(form)

    def __reduce__(self) -> tuple[Any, ...]:
        """As versioned data."""
        data = {"description": self._description(literals=False), "tensors": dict(self._buffers)}
        return _blank, ("RunModel",), data | {"version": codec.PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fitted.__init__(self)
        data = codec.of_a_known_version(state)["description"]
        self._inputs, self.outputs, self._columns = file.from_description(data, literals=False)
        self.load_state_dict(state["tensors"])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """The state decides how many parts there are."""
        file.upgrade(state, prefix)
        device = next(self.buffers(), state[f"{prefix}scores"]).device
        count = sum(key.startswith(f"{prefix}points") for key in state)
        names = [f"{name}{k}" for k in range(count) for name in GPData._fields]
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
        fits = ([self.get_buffer(f"{name}{k}") for name in GPData._fields] for k in range(count))
        self._parts = [CalibratedGP(GPData(*tensors)) for tensors in fits]


def load_surrogate(path: str | os.PathLike[str]) -> RunModel:
    """The model that `RunModel.save` wrote. The file is only data, so opening it runs nothing.

    It also opens a model's `state_dict`, or a whole model that any release pickled or passed to
    `torch.save`, and runs no code of that pickle.
    """
    saved, model = file.read(path), RunModel()
    try:
        if "description" in saved:
            model.__setstate__(saved)
        else:
            model.load_state_dict(saved)
    except (RuntimeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The surrogate in {path} is damaged: {error}") from None
    return model
