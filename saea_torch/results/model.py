"""A model of a run, in the user's units, that says how little it knows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

from saea_torch import _checks
from saea_torch._device import plain_torch
from saea_torch.results.history import History
from saea_torch.statement.figures import TRACK
from saea_torch.statement.points import read_points
from saea_torch.statement.space import Space
from saea_torch.surrogates.process import Prior, Processes, Tuning, tuned

_POINTS, _POINTS_PER_VARIABLE, _TUNING_POINTS = 400, 4, 250  # a fit costs n³
_FEWEST = 5
_APART = 0.01  # of the widest gap: nearer points say nothing about the rest of the box
_OWN_MODELS = 4  # outputs; any further ones share their length scales
_STEPS, _SPREAD = 25, 1.0
_STRAIGHT = 1e6  # a bend this far beyond the values leaves them as they are
_NEAR_ZERO = 0.03  # of the larger values: a tighter bend is flattered by points on a limit
_CAUTION = 1.5  # a search picks its points, so they flatter any model of them
_TAILS = 4  # degrees of freedom of the errors' t distribution
_CPU = torch.device("cpu")


class _Scale(NamedTuple):
    """asinh((y - zero) / bend), standardised: plain for a huge bend, and a log for a tiny one."""

    zero: Tensor  # (..., k), like the others
    bend: Tensor
    mean: Tensor
    spread: Tensor

    @classmethod
    def candidates(cls, y: Tensor) -> "_Scale":
        """(3, 1, k), for y (n, k): plain, a signed logarithm, and a logarithm of the rises."""
        low, size = y.amin(0), y.abs().amax(0) + 1e-100
        rise = (y - low).quantile(0.3, 0).maximum(1e-6 * size)
        least = y.abs().quantile(0.05, 0).maximum(1e-12 * size)
        is_positive = low > 0
        zero = torch.stack([low, 0 * low, low - rise]).unsqueeze(1)
        signed = least.maximum(_NEAR_ZERO * y.abs().quantile(0.9, 0))
        bends = [_STRAIGHT * size, (1e-6 * least).where(is_positive, signed), rise]
        bend = torch.stack(bends).unsqueeze(1)
        bent = ((y - zero) / bend).asinh()
        return cls(zero, bend, bent.mean(1, keepdim=True), bent.std(1, keepdim=True) + 1e-100)

    def of(self, y: Tensor) -> Tensor:
        return (((y - self.zero) / self.bend).asinh() - self.mean) / self.spread

    def log_slope(self, y: Tensor) -> Tensor:
        return -(self.spread * (y - self.zero).hypot(self.bend)).log()

    def undone(self, t: Tensor) -> Tensor:
        return self.zero + self.bend * (self.mean + self.spread * t).clamp(-300, 300).sinh()


class _Part(NamedTuple):
    """One process, of outputs that share their length scales."""

    process: Processes
    scale: _Scale
    left_out: Tensor  # (n, k): each point's prediction from the others


class RunModel(nn.Module):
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
            z = self._features(_tensor(x[usable]))
            limit = max(_POINTS, _POINTS_PER_VARIABLE * space.dim)
            rows = _spread_out(z.numpy(), min(usable[:first].sum(), len(z) - 1), limit)
            z, values = z[rows], _tensor(y[usable][rows].clip(-1e150, 1e150))
            groups = values.tensor_split(list(range(1, min(_OWN_MODELS + 1, y.shape[1]))), 1)
            self._parts = [_fitted(z, group) for group in groups]
            misses = values - torch.cat([p.scale.undone(p.left_out) for p in self._parts], 1)
            errors, spreads = misses.square().mean(0).sqrt(), values.std(0)
            warped = zip(self._parts, groups, strict=True)
            lost = torch.cat([(p.scale.of(g) - p.left_out).square().mean(0) for p, g in warped])
        figures = errors, 1 - (errors / spreads.where(spreads > 0, 1)).square(), 1 - lost
        self.error, self.r2, self.skill = (
            t.item() if y.shape[1] == 1 else t.numpy() for t in figures
        )
        self.outputs: list[str] = []

    @classmethod
    def of(cls, history: History, best: np.ndarray) -> "RunModel":
        figures = history._goal.figures if history._goal else ()
        tracked = {figure.name for figure in figures if figure.role == TRACK}
        names = [name for name in history._outputs() if name not in tracked]
        at_best = history._rows_at(best) if best.ndim == 1 else np.zeros(0)
        y = history._to_learn_from()[:, : len(names)]
        model = cls(history._space(), history.x, y, int(at_best[0]) if len(at_best) else 0)
        model.outputs = names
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
        for process, scale, _ in self._parts:
            mean, variance = process.predict(z)
            scatter = process.logs[:, -1].exp() * process.scale
            deviation = (_CAUTION**2 * variance + scatter).sqrt()
            ends.append(scale.undone(mean + _tensor([[[-width]], [[width]]]) * deviation))
        return _shaped_like(x, [end[:1] for end in ends]), _shaped_like(x, [e[1:] for e in ends])

    def extra_repr(self) -> str:
        return f"{self._parts[0].left_out.shape[0]} points, R² {np.round(self.r2, 3)}"

    def _read(self, x: Any) -> tuple[Tensor, Tensor]:
        """The points (..., D), and their features (1, p, features)."""
        if not isinstance(x, Tensor):
            is_array = isinstance(x, np.ndarray) and x.dtype.kind in "iuf"
            x = _tensor(x if is_array else read_points(x, self._space, "x"))
        if x.shape[-1:] != (len(self._space.names),):
            raise ValueError(
                f"x must have shape (..., {len(self._space.names)}), got {tuple(x.shape)}."
            )
        return x, self._features(x.to(_CPU, torch.float64).reshape(-1, x.shape[-1]))[None]

    def _features(self, x: Tensor) -> Tensor:
        """(n, D) -> (n, features): the cube around 0, with a column for each label."""
        space = self._space
        plain = x.detach().numpy()
        x = x.nan_to_num() + _tensor(space.filled(plain) - np.nan_to_num(plain))
        free, logarithmic = x[:, space.free], _tensor(space.logarithmic[space.free]) > 0
        scaled = free.clamp_min(1e-300).log().where(logarithmic, free)
        unit = (scaled - _tensor(space.origin)) / _tensor(space.width)
        exact = _tensor(space.to_unit(x.detach().numpy()))  # it knows the order of a catalogue
        unit = unit + (exact - unit).detach() - 0.5
        choices = np.flatnonzero(space.categorical & space.free)
        labels = [(x[:, j, None] == _tensor(np.arange(space.levels[j]))) / 2 for j in choices]
        angles = 4 * torch.pi * unit[:, space.periodic[space.free]]  # the cube has two turns
        others = unit[:, ~(space.categorical | space.periodic)[space.free]]
        return torch.cat([others, angles.cos() / 4, angles.sin() / 4, *labels], 1)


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
    scales = _Scale.candidates(y)
    targets, x, mask = scales.of(y), z[None], z.new_ones(3, len(z))
    prior, some = Prior.usual(z.shape[1], z.new_full((3,), _SPREAD)), np.s_[:, :_TUNING_POINTS]
    logs = tuned(Tuning.at(prior), prior, x[some], targets[some], mask[some], _STEPS)[0].logs
    deviances = Processes.fit(logs, x, targets, mask).deviance() - 2 * scales.log_slope(y).sum(1)
    best = deviances.sum(1).argmin(0, keepdim=True)
    own = deviances.argmin(0).view(1, 1, -1)
    scale = _Scale(*(part.take_along_dim(own, 0)[0] for part in scales))
    process = Processes.fit(logs[best], x, scale.of(y)[None], mask[:1])
    return _Part(process, scale, scale.of(y) - process.left_out()[0][0])


def _shaped_like(x: Tensor, columns: list[Tensor]) -> Tensor:
    return torch.cat(columns, -1).reshape(*x.shape[:-1], -1).squeeze(-1).to(x.device)


def _tensor(array: Any) -> Tensor:
    return torch.tensor(array, device=_CPU, dtype=torch.float64)
