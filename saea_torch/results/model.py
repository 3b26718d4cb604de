"""A model of a run, in the user's units, that says how little it knows."""

import difflib
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from saea_torch import _checks
from saea_torch._device import as_float64, plain_torch
from saea_torch.formulation.figures import INPUT, RULE, TRACK
from saea_torch.formulation.points import read_points
from saea_torch.formulation.space import Space
from saea_torch.results.history import History
from saea_torch.surrogates.base import Fitted
from saea_torch.surrogates.process import Processes, learnt
from saea_torch.surrogates.warps import Warp

_POINTS, _POINTS_PER_VARIABLE, _TUNING_POINTS = 400, 4, 250  # a fit costs n³
_FEWEST = 5
_APART = 0.01  # of the widest gap: nearer points say nothing about the rest of the box
_OWN_MODELS = 4  # outputs; any further ones share their length scales
_STEPS, _SPREAD = 25, 1.0
_STRAIGHT = 1e6  # a bend this far beyond the values leaves them as they are
_NEAR_ZERO = 0.03  # of the larger values: a tighter bend is flattered by points on a limit
_CAUTION = 1.5  # a search picks its points, so they flatter any model of them
_BOX_SAMPLES = 512
_TAILS = 4  # degrees of freedom of the errors' t distribution
_CPU = torch.device("cpu")


_Scale = Warp  # as release 0.3's pickles name it


def _candidates(y: Tensor) -> Warp:
    """(3, 1, k), for y (n, k): plain, a signed logarithm, and a logarithm of the rises."""
    low, size = y.amin(0), y.abs().amax(0) + 1e-100
    rise = (y - low).quantile(0.3, 0).maximum(1e-6 * size)
    least = y.abs().quantile(0.05, 0).maximum(1e-12 * size)
    signed = least.maximum(_NEAR_ZERO * y.abs().quantile(0.9, 0))
    bends = [_STRAIGHT * size, (1e-6 * least).where(low > 0, signed), rise]
    zeros = torch.stack([low, 0 * low, low - rise])
    return Warp.fitted(y, zeros.unsqueeze(1), torch.stack(bends).unsqueeze(1))


class _Part(NamedTuple):
    """One process, of outputs that share their length scales."""

    process: Processes
    scale: _Scale
    left_out: Tensor  # (n, k): each point's prediction from the others

    def territories(self, z: Tensor) -> Tensor:
        """(n,): the share of the samples z (p, features) to which each point is the nearest.

        With these weights, cross-validation speaks of the samples' region, and not of the corner
        where a search has put most of its points.
        """
        inverse_lengths = self.process.logs[0, : z.shape[1]].exp()
        points = self.process.terms[0, :, : z.shape[1]]
        nearest = torch.cdist(z * inverse_lengths, points * inverse_lengths).argmin(1)
        return nearest.bincount(minlength=len(points)).to(z.dtype) / len(z)


_TENSORS = (*Processes._fields, *(f"warp_{name}" for name in _Scale._fields), "left_out")


class RunModel(Fitted):
    """Gaussian processes of a run's outputs, each on the plain or log scale that predicts it best.

    Call it on points (..., d) as an array, a tensor, a DataFrame or dicts. It gives a tensor
    (..., k) of the objectives and then the constraints or limited outputs, or (...) if there is
    one output. It is differentiable in every variable but a `Choice`.

    Attributes:
        error: The root mean square error of each output, by leave-one-out cross-validation. It
            holds near the run's points only; use `interval` elsewhere.
        r2: The share of each output's variance that those predictions explain.
        skill: The same on the scale that is modelled. Near 0, the model predicts nothing.
        outputs: Their names.
    """

    _other_columns: tuple[str, ...] = ()  # of the run's table, which a point may bring along

    def __init__(self, space: Space, x: np.ndarray, y: np.ndarray, first: int = 0) -> None:
        """Of x (n, D) and y (n, k). It keeps the row `first`, and others that are spread out."""
        super().__init__()
        x = space.filled(x)
        self._space, usable = space, np.isfinite(y).all(1) & (x >= 0)[:, space.categorical].all(1)
        if usable.sum() < _FEWEST or space.dim == 0:
            raise ValueError(
                f"A model needs {_FEWEST} different evaluations with every output, "
                f"not {usable.sum()}."
            )
        with plain_torch(_CPU):
            z = features(space, _tensor(x[usable]))
            limit = max(_POINTS, _POINTS_PER_VARIABLE * space.dim)
            rows = _spread_out(z.numpy(), min(usable[:first].sum(), len(z) - 1), limit)
            z, values = z[rows], _tensor(y[usable][rows].clip(-1e150, 1e150))
            groups = values.tensor_split(list(range(1, min(_OWN_MODELS + 1, y.shape[1]))), 1)
            self._hold([_fitted(z, group) for group in groups])
            misses = values - torch.cat([p.scale.undone(p.left_out) for p in self._parts], 1)
            errors, spreads = misses.square().mean(0).sqrt(), values.std(0)
            warped = zip(self._parts, groups, strict=True)
            lost = torch.cat([(p.scale.of(g) - p.left_out).square().mean(0) for p, g in warped])
        figures = errors, 1 - (errors / spreads.where(spreads > 0, 1)).square(), 1 - lost
        self.register_buffer("scores", torch.stack(figures))
        self.outputs: list[str] = []

    @property
    def error(self) -> Any:
        return self._score(0)

    @property
    def r2(self) -> Any:
        return self._score(1)

    @property
    def skill(self) -> Any:
        return self._score(2)

    def _score(self, k: int) -> Any:
        scores = self.get_buffer("scores")[k]
        return scores.item() if len(scores) == 1 else scores.cpu().numpy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.3 kept its tensors outside the buffers."""
        parts = state.pop("_parts", None)
        scores = [np.ravel(state.pop(name)) for name in ("error", "r2", "skill") if name in state]
        super().__setstate__(state)
        if parts:
            self._hold(parts)
            self.register_buffer("scores", _tensor(np.array(scores)))

    def _hold(self, parts: list[_Part]) -> None:
        for k, (process, scale, left_out) in enumerate(parts):
            for name, tensor in zip(_TENSORS, (*process, *scale, left_out), strict=True):
                self.register_buffer(f"{name}{k}", tensor)

    @property
    def _parts(self) -> list[_Part]:
        count, size = len(self._buffers) // len(_TENSORS), len(Processes._fields)
        held = [[getattr(self, f"{name}{k}") for name in _TENSORS] for k in range(count)]
        return [_Part(Processes(*t[:size]), _Scale(*t[size:-1]), t[-1]) for t in held]

    def _form(self) -> str:
        try:
            return json.dumps({"space": self._space.as_data(), "outputs": self.outputs})
        except ValueError:  # its labels are objects, so only a model of the same ones can load it
            return f"a model of {self._space.variables}"

    def _take_form(self, form: str) -> None:
        with suppress(ValueError):
            saved = json.loads(form)
            self._space, self.outputs = Space.from_data(saved["space"]), saved["outputs"]
        super()._take_form(form)

    @classmethod
    def of(cls, history: History, best: np.ndarray) -> "RunModel":
        figures = history._goal.figures if history._goal else ()
        tracked = {figure.name for figure in figures if figure.role in (TRACK, INPUT, RULE)}
        names = [name for name in history._outputs() if name not in tracked]
        at_best = history._rows_at(best) if best.ndim == 1 else np.zeros(0)
        y = history._to_learn_from()[:, : len(names)]
        model = cls(history._space(), history.x, y, int(at_best[0]) if len(at_best) else 0)
        model.outputs = names
        model._other_columns = *history._columns(with_ids=True), *(history.outputs or ())
        return model

    def forward(self, x: Any) -> Tensor:
        x, z = self._read(x)
        return _shaped_like(x, [part.scale.undone(part.process.means(z)) for part in self._parts])

    def interval(self, x: Any, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The two ends of where a new evaluation should lie. It widens away from the data.

        It includes the scatter that the model cannot follow, be that noise or a rugged function.

        Args:
            level: The share of the time that it should hold the value.
        """
        (x, z), ends = self._read(x), list[Tensor]()
        width = stats.t.ppf((1 + _checks.number("level", level, 0, 1)) / 2, _TAILS)
        unit = np.random.default_rng(0).random((_BOX_SAMPLES, self._space.dim))
        box = self._read(self._space.from_unit(unit))[1][0]
        for part in self._parts:
            process, scale, _ = part
            mean, variance = process.predict(z)
            misses, expected = process.left_out()
            overconfidence = part.territories(box) @ (misses.square() / expected)[0].nan_to_num()
            scatter = process.logs[:, -1].exp() * process.scale
            deviation = (_CAUTION**2 * overconfidence.clamp_min(1) * variance + scatter).sqrt()
            ends.append(scale.undone(mean + mean.new_tensor([[[-width]], [[width]]]) * deviation))
        return _shaped_like(x, [end[:1] for end in ends]), _shaped_like(x, [e[1:] for e in ends])

    def _ignorance(self, x: np.ndarray) -> float:
        """Of the first output in the region of the samples x (p, D), as a share of its variance
        there: the mean square error by cross-validation, plus the posterior's mean variance."""
        part, z = self._parts[0], self._read(x)[1]
        mean, variance = part.process.predict(z)
        low, middle, high = (part.scale.undone(mean + k * variance.sqrt()) for k in (-1, 0, 1))
        values = part.left_out + part.process.left_out()[0][0]
        misses = part.scale.undone(values) - part.scale.undone(part.left_out)
        missed = part.territories(z[0]) @ misses[:, 0].square()
        doubted = ((high - low)[0, :, 0] / 2).square().mean()
        return float((missed + doubted) / middle[0, :, 0].var())

    def extra_repr(self) -> str:
        return f"{self._parts[0].left_out.shape[0]} points, R² {np.round(self.r2, 3)}"

    def _read(self, x: Any) -> tuple[Tensor, Tensor]:
        """The points (..., D), and their features (1, p, features)."""
        if not isinstance(x, Tensor):
            is_array = isinstance(x, np.ndarray) and x.dtype.kind in "iuf"
            x = _tensor(x if is_array else self._by_name(x))
        if x.shape[-1:] != (len(self._space.names),):
            raise ValueError(
                f"x must have shape (..., {len(self._space.names)}), got {tuple(x.shape)}."
            )
        points = as_float64(x, self.get_buffer("scores").device).reshape(-1, x.shape[-1])
        return x, features(self._space, points)[None]

    def _by_name(self, x: Any) -> np.ndarray:
        """A name or a label that the model does not know would change nothing, so it is refused.
        A table may have other columns, unless one looks like a variable's."""
        space = self._space
        variables = [*space.arrays, *space.names]
        known = {*variables, *self.outputs, *self._other_columns}
        for point in x if isinstance(x, list | tuple) else [x]:
            for name in map(str, point.keys() if hasattr(point, "keys") else ()):
                if name.removeprefix("'") not in known and (
                    isinstance(point, Mapping) or difflib.get_close_matches(name, variables, 1, 0.8)
                ):
                    raise ValueError(_checks.unknown("variable", name, variables))
        points = read_points(x, space, "x")
        if (is_unknown := space.categorical & (points < 0).any(0)).any():
            j = int(is_unknown.argmax())
            raise ValueError(f"x has a label that {space.names[j]} lacks: {space.describe(j)}.")
        return points


def features(space: Space, x: Tensor) -> Tensor:
    """(n, D) -> (n, features): the cube around 0, with a column for each label."""
    columns, middle = list(x.unbind(1)), space.from_unit(np.full((1, space.dim), 0.5))[0]
    absent = dict.fromkeys(range(len(columns)), x.new_zeros(len(x), dtype=torch.bool))
    for j, choice, labels in space.conditions:
        is_chosen = (x[:, choice, None].round() == x.new_tensor(labels)).any(1)
        absent[j] = absent[j] | absent[choice] | ~is_chosen
        columns[j] = columns[j].nan_to_num().where(~absent[j], middle[j])
    x = torch.stack(columns, 1)
    for j in space._by_order:
        values, ranks = map(x.new_tensor, space._order_of(j))
        shares = ((columns[j].unsqueeze(1) - values[:-1]) / values.diff()).clamp(0, 1)
        columns[j] = ranks[0] + shares @ ranks.diff()
    free = torch.stack(columns, 1)[:, space.free]
    scaled = (
        free.clamp_min(1e-300).log().where(x.new_tensor(space.logarithmic[space.free]) > 0, free)
    )
    unit = (scaled - x.new_tensor(space.origin)) / x.new_tensor(space.width) - 0.5
    choices = np.flatnonzero(space.categorical & space.free)
    one_hot = [(x[:, j, None] == x.new_tensor(np.arange(space.levels[j]))) / 2 for j in choices]
    angles = 4 * torch.pi * unit[:, space.periodic[space.free]]  # the cube has two turns
    others = unit[:, ~(space.categorical | space.periodic)[space.free]]
    return torch.cat([others, angles.cos() / 4, angles.sin() / 4, *one_hot], 1)


def _spread_out(z: np.ndarray, first: int, limit: int) -> list[int]:
    """Rows of z, each the furthest from those before it."""
    rows, gaps = [first], np.linalg.norm(z - z[first], axis=1)
    least, z = _APART * gaps.max(), z - z[first]
    squares = gaps**2
    while len(rows) < min(limit, len(z)) and (gaps.max() > least or len(rows) < 4 * _FEWEST):
        gaps[rows[-1]] = -1
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.abs(squares + squares[rows[-1]] - 2 * (z @ z[rows[-1]])) ** 0.5)
    return rows


def _fitted(z: Tensor, y: Tensor) -> _Part:
    """Each scale of the outputs y (n, k) is tuned, and each output takes its likeliest."""
    scales = _candidates(y)
    targets, x, mask = scales.of(y), z[None], z.new_ones(3, len(z))
    some, spreads = np.s_[:, :_TUNING_POINTS], z.new_full((3,), _SPREAD)
    logs = learnt(x[some], targets[some], mask[some], spreads, _STEPS)[0].logs
    deviances = Processes.fit(logs, x, targets, mask).deviance() - 2 * scales.log_slope(y).sum(1)
    best = deviances.sum(1).argmin(0, keepdim=True)
    own = deviances.argmin(0).view(1, 1, -1)
    scale = _Scale(*(part.take_along_dim(own, 0)[0] for part in scales))
    process = Processes.fit(logs[best], x, scale.of(y)[None], mask[:1])
    return _Part(process, scale, scale.of(y) - process.left_out()[0][0])


def _shaped_like(x: Tensor, columns: list[Tensor]) -> Tensor:
    found = torch.cat(columns, -1).reshape(*x.shape[:-1], -1).squeeze(-1)
    return (found.float() if x.device.type == "mps" else found).to(x.device)


def _tensor(array: Any) -> Tensor:
    return torch.tensor(array, device=_CPU, dtype=torch.float64)
