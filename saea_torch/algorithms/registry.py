"""The names that `method=` takes."""

from saea_torch import _checks
from saea_torch.algorithms.bis_saha import BiSSAHA
from saea_torch.algorithms.de import DE
from saea_torch.algorithms.deso import DESO
from saea_torch.algorithms.espso import ESPSO
from saea_torch.algorithms.gs_moma import GSMOMA
from saea_torch.algorithms.gs_soma import GSSOMA
from saea_torch.algorithms.gsga import GSGA
from saea_torch.algorithms.mosaic import Mosaic
from saea_torch.algorithms.opus import OPUS
from saea_torch.algorithms.portfolio.search import is_a_search
from saea_torch.algorithms.protocol.algorithm import Algorithm
from saea_torch.algorithms.triad import Triad

METHODS: dict[str, Algorithm] = {
    "triad": Triad(),
    "mosaic": Mosaic(),
    "gsga": GSGA(),
    "ga": GSGA(local_search=False, guided_crossover=False, prescreening=False),
    "espso": ESPSO(),
    "pespso": ESPSO(prescreening=True),
    "spso": ESPSO(local_models=False),
    "cpso": ESPSO(global_model=False, local_models=False),
    "opus": OPUS(),
    "deso": DESO(),
    "de": DE(),
    "bis-saha": BiSSAHA(),
    "gs-soma": GSSOMA(),
    "ss-soma": GSSOMA(surrogates=["ensemble"]),
    "str-ga": GSSOMA(surrogates=["cubic-rbf"]),
    "gs-moma": GSMOMA(),
    "ss-moma": GSMOMA(surrogates=["ensemble"]),
    "ss-moma-ii": GSMOMA(surrogates=["quadratic"]),
    "nsga2": GSMOMA(surrogates=[]),
}
_ALIASES = {"ss-moma-i": "ss-moma", "nsga-ii": "nsga2"}


def resolve(method: str | Algorithm, objectives: int) -> tuple[str, Algorithm]:
    """The name and the algorithm that `method` stands for."""
    if isinstance(method, type) and issubclass(method, Algorithm):
        method = method()
    if isinstance(method, Algorithm):
        names = (name for name, known in METHODS.items() if known == method)
        name, algorithm = next(names, type(method).__name__), method
    elif is_a_search(method):
        raise TypeError("This is a search. As a method, it is st.algorithms.Portfolio([search]).")
    else:
        aliases = _ALIASES | {"auto": "triad" if objectives == 1 else "mosaic"}
        name = _checks.choice("method", method, ["auto", *METHODS, *_ALIASES])
        name = aliases.get(name, name)
        algorithm = METHODS[name]
    if algorithm.several_objectives and objectives == 1:
        raise ValueError(f"{name} is for several objectives. Pass n_objectives, or use 'auto'.")
    if objectives > 1 and not algorithm.several_objectives:
        raise ValueError(f"{name} takes one objective, not {objectives}. Use 'auto' or 'gs-moma'.")
    return name, algorithm
