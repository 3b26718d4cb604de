"""Likelihoods of statsmodels' models (Seabold and Perktold 2010), on the data that come with it."""

import numpy as np
import statsmodels.api as sm

from benchmarks.corpus.families import problem

_MACRO = sm.datasets.macrodata.load_pandas().data
_GROWTH = 100 * np.log(_MACRO[["realgdp", "realcons", "realinv", "realdpi", "m1"]]).diff().dropna()
_SERIES = ((_GROWTH - _GROWTH.mean()) / _GROWTH.std()).to_numpy()
_VOTERS = sm.datasets.anes96.load_pandas()

_FACTORS = sm.tsa.DynamicFactor(_SERIES, k_factors=2, factor_order=1, error_order=1)
_REGIMES = sm.tsa.MarkovRegression(
    _MACRO["tbilrate"].to_numpy()[1:],
    3,
    exog=_MACRO[["tbilrate", "infl", "unemp"]].to_numpy()[:-1],
    switching_variance=True,
)
_PARTIES = sm.MNLogit(_VOTERS.endog.to_numpy(), sm.add_constant(_VOTERS.exog).to_numpy())


def factors(x: np.ndarray) -> float:
    """Two common factors of five quarterly series."""
    try:
        return -_FACTORS.loglike(x, transformed=False)
    except np.linalg.LinAlgError:
        return np.nan


def regimes(x: np.ndarray) -> float:
    """An interest rate that follows one of three rules."""
    return -_REGIMES.loglike(x, transformed=False)


def voters(x: np.ndarray) -> float:
    """Party by age, income and three more traits, which are neither centred nor scaled."""
    return -_PARTIES.loglike(x)


_RULES = [(-2, 2)] * 3 + [(0, 1.3)] * 3 + [(-0.5, 0.5)] * 6
_TRAITS = [(-15, 3), (-0.5, 0.5), (-1, 3), (-0.1, 0.1), (-0.5, 0.8), (-0.2, 0.3)]
PROBLEMS = [
    problem("factors", factors, [(-1.5, 2)] * 10 + [(0.05, 1.5)] * 5 + [(-1.5, 2)] * 9),
    problem("regimes", regimes, [(-5, 4)] * 6 + _RULES + [(0.05, 2.5)] * 3),
    problem("voters", voters, _TRAITS * 6),
]
