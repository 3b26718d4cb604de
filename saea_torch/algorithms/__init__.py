"""The methods, as objects to configure and pass as `method=`, and the parts to write your own."""

from saea_torch._random import Random
from saea_torch.algorithms.bis_saha import BiSSAHA
from saea_torch.algorithms.de import DE
from saea_torch.algorithms.deso import DESO
from saea_torch.algorithms.espso import ESPSO
from saea_torch.algorithms.gs_moma import GSMOMA
from saea_torch.algorithms.gs_soma import GSSOMA
from saea_torch.algorithms.gsga import GSGA
from saea_torch.algorithms.mosaic import Mosaic
from saea_torch.algorithms.opus import OPUS
from saea_torch.algorithms.portfolio import Portfolio
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.protocol.algorithm import Algorithm, Stateless, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.runs import Batched, Runs
from saea_torch.algorithms.triad import Triad

__all__ = [
    "DE",
    "DESO",
    "ESPSO",
    "GSGA",
    "GSMOMA",
    "GSSOMA",
    "OPUS",
    "Algorithm",
    "Archive",
    "Batched",
    "BiSSAHA",
    "Context",
    "Mosaic",
    "Portfolio",
    "Random",
    "Runs",
    "Search",
    "Start",
    "Stateless",
    "Step",
    "Triad",
]
