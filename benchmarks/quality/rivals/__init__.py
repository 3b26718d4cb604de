"""Other optimisers, with their documented settings. Most restart until the runner stops them."""

from functools import partial

from benchmarks.quality.rivals import evolutionary, local, model_based, plain_process
from benchmarks.quality.task import Method

RIVALS: dict[str, Method] = {
    "SLSQP": local.slsqp,
    "COBYQA": partial(local.powell, "COBYQA"),
    "COBYLA": partial(local.powell, "COBYLA"),
    "DFO-LS": local.dfo_ls,
    "DFO-LS with restarts": partial(local.dfo_ls, restarts=True),
    "Py-BOBYQA": local.py_bobyqa,
    "CMA-ES": evolutionary.cma_es,
    "CMA-ES on ranks": partial(evolutionary.cma_es, on_ranks=True),
    "lq-CMA-ES": partial(evolutionary.cma_es, with_surrogate=True),
    "CatCMA": evolutionary.cat_cma,
    "GA": evolutionary.pymoo,
    "NSGA-II": evolutionary.pymoo,
    "CMA-ES with margin": partial(model_based.optuna, "CmaEsSampler", with_margin=True),
    "TPE": partial(model_based.optuna, "TPESampler"),
    "DYCORS": model_based.dycors,
    "TuRBO": model_based.turbo,
    "BoTorch": model_based.botorch,
    "MCEA/D": partial(model_based.ddmtolab, "MCEA_D"),
    "ADSAPSO": partial(model_based.ddmtolab, "ADSAPSO"),
    "composite GP": plain_process.run,
}
