"""What the plots share."""

from typing import Any

from saea_torch._imports import import_extra


def figure(width: float = 6, height: float = 4) -> Any:
    import_extra("matplotlib", "plots")
    return import_extra("matplotlib.pyplot", "plots").figure(
        figsize=(width, height), layout="constrained"
    )


def axes(ax: Any, projection: str | None = None) -> Any:
    return figure().add_subplot(projection=projection) if ax is None else ax


def literal(text: Any) -> str:
    """Matplotlib would read what is between dollar signs as a formula."""
    return str(text).replace("$", r"\$")
