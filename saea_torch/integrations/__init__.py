"""Using saea_torch from other libraries. Each is imported when it is first needed."""

from typing import TYPE_CHECKING, Any

from saea_torch._imports import import_extra, import_quietly

if TYPE_CHECKING:
    from saea_torch.integrations.for_botorch import BoTorchModel, KrigingModel
    from saea_torch.integrations.for_gest import GestGenerator
    from saea_torch.integrations.for_openmdao import OpenMDAODriver
    from saea_torch.integrations.for_optuna import OptunaSampler

__all__ = ["BoTorchModel", "GestGenerator", "KrigingModel", "OpenMDAODriver", "OptunaSampler"]

# The extra that each needs, which also names its module, and the package of that extra.
_HOSTS = {
    "GestGenerator": ("gest", "gest_api"),
    "OpenMDAODriver": ("openmdao", "openmdao"),
    "OptunaSampler": ("optuna", "optuna"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'saea_torch.integrations' has no attribute {name!r}")
    extra, package = _HOSTS.get(name, ("botorch", None))
    if package:
        import_extra(package, extra)
    return getattr(import_quietly(f"saea_torch.integrations.for_{extra}"), name)
