"""What the plots share."""

from typing import Any

from saea_torch._imports import import_extra


def figure(width: float = 6, height: float = 4) -> Any:
    import_extra("matplotlib", "plots")
    pyplot = import_extra("matplotlib.pyplot", "plots")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Any, projection: str | None = None) -> Any:
    return figure().add_subplot(projection=projection) if ax is None else ax


def literal(text: Any) -> str:
    """Matplotlib would read what is between dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def readable_ticks(ax: Any, logarithmic: bool) -> None:
    """At most four short labels on the x axis."""
    ticker = import_extra("matplotlib.ticker", "plots")
    if not logarithmic:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
        return
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ticks = ticker.LogLocator(numticks=4).tick_values(low, high)
    if ((low <= ticks) & (ticks <= high)).sum() < 2:
        ticks = [float(f"{low * (high / low) ** share:.2g}") for share in (0.1, 0.5, 0.9)]
    ticks = [tick for tick in ticks if low <= tick <= high]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
