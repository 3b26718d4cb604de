"""Rate constants of a hydrogen mechanism, through Cantera (Goodwin et al.)."""

import cantera
import numpy as np

from benchmarks.corpus.families import problem

_GAS = cantera.Solution("h2o2.yaml")
_STATES = (1000, 1), (1050, 8), (1300, 2), (1150, 25)  # kelvin, and atmospheres


def _traces(x: np.ndarray) -> np.ndarray:
    """The logarithms of the times at which each mixture has warmed by 5, 100 and 400 K."""
    for reaction, power in enumerate(x):
        _GAS.set_multiplier(10**power, reaction)
    found = []
    for kelvin, pressure in _STATES:
        _GAS.TPX = kelvin, pressure * cantera.one_atm, "H2:2,O2:1,AR:8"
        network = cantera.ReactorNet([reactor := cantera.IdealGasReactor(_GAS, clone=False)])
        network.rtol, times, rises = 1e-7, [], []
        while kelvin + 400 > reactor.T and network.time < 10:
            times.append(network.step())
            rises.append(reactor.T - kelvin)
        found.append(np.interp([5, 100, 400], np.maximum.accumulate(rises), np.log(times)))
    return np.ravel(found)


_MEASURED = _traces(np.random.default_rng(4).uniform(-0.6, 0.6, 29))


def ignition(x: np.ndarray) -> float:
    """The misfit of the delays, with a weak pull toward the published constants."""
    return np.square((_traces(x) - _MEASURED) / 0.05).sum() + x @ x


PROBLEMS = [problem("ignition", ignition, [(-1, 1)] * 29)]
