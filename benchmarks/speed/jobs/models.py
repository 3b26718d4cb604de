"""Surrogates and searches on their own."""

from functools import partial

import torch

import saea_torch as st
from benchmarks.speed.jobs.common import JOBS, Job, Work, distances, job, landscape, points


def _data(*shape: int) -> tuple[torch.Tensor, torch.Tensor]:
    x = points(torch.Size(shape[:-1]).numel(), shape[-1]).reshape(shape)
    return torch.tensor(x), torch.tensor(landscape(x))


def _predictions(name: str, n: int) -> Work:
    x, y = _data(1000, 20)
    if name == "SharedProcess":
        y = torch.tensor(distances(x.numpy(), 20))
    surrogates = st.surrogates
    model = (
        surrogates.Ensemble([surrogates.RBF(), surrogates.Kriging()])
        if name == "Ensemble"
        else getattr(surrogates, name)()
    )
    return partial(model.fit(x, y), 1 - _data(n, 20)[0])


for _name in ("RBF", "Kriging", "GaussianProcess", "Ensemble", "SharedProcess"):
    _title = f"`{_name}`, 1000 points, n predictions"
    JOBS[f"predict_{_name.lower()}"] = Job(_title, 10_000, partial(_predictions, _name))


@job("Fitting n of each surrogate to 60 points", 10)
def fit_surrogates(n: int) -> Work:
    names = "RBF", "Quadratic", "Kriging", "GaussianProcess", "MaternProcess"
    x, y = _data(n, 60, 8)
    return lambda: [getattr(st.surrogates, name)().fit(x, y) for name in names]


def _searches(name: str, n: int) -> Work:
    x, y = _data(n, 100, 20)
    models = getattr(st.surrogates, name)().fit(x, y)
    searches = st.search.swarm, st.search.differential_evolution, st.search.descend
    return lambda: [search(models, x.amin(1), x.amax(1), seed=77) for search in searches]


for _name in ("RBF", "Kriging", "MaternProcess"):
    _title = f"Three searches, n `{_name}` models"
    JOBS[f"search_{_name.lower()}"] = Job(_title, 10, partial(_searches, _name))
