"""Pictures of a fit. Each function returns a matplotlib figure, and none needs a display."""

import math

import numpy as np

from dnmf._extras import require

require("matplotlib", "plot", "Plotting")

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dnmf._fit.rank import RankSelection
from dnmf._fit.result import Result, component_shares, heaviest_columns

__all__ = ["convergence", "diagnostics", "images", "ranks", "shares", "top_features"]

_BLUE = "#2b6cb0"


def _grid(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    down = math.ceil(count / across)
    figure = Figure((across * width, down * height), layout="constrained")
    panes = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for axes in panes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panes


def _curves(curves: dict[str, list[float]], scale: str) -> Figure:
    figure, panes = _grid(len(curves), 2, 5.5, 3.2)
    for axes, (label, values) in zip(panes, curves.items(), strict=True):
        axes.plot(range(1, len(values) + 1), values, color=_BLUE, marker=".")
        axes.set(xlabel="pass", ylabel=label, yscale=scale)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def convergence(result: Result) -> Figure:
    """The relative error after each pass; and the objective, where that is another thing."""
    curves = {"relative error": [record.relative_error for record in result.history]}
    if result.settings["loss"] == "kl" or result.objective != result.loss:
        curves["objective"] = [record.objective for record in result.history]
    return _curves(curves, "linear")


def diagnostics(result: Result) -> Figure:
    """Stationarity and conditioning after each pass, for a fit with `diagnostics=True`."""
    found = [record.diagnosis for record in result.history if record.diagnosis]
    if not found:
        raise ValueError("This fit recorded no diagnostics. Fit with diagnostics=True.")
    curves = {
        "projected gradient": [each.projected_gradient for each in found],
        "complementarity": [each.complementarity for each in found],
        "condition of W's Gram matrix": [each.condition_W for each in found],
        "condition of H's Gram matrix": [each.condition_H for each in found],
    }
    return _curves(curves, "log")


def shares(result: Result) -> Figure:
    """Each component's share of the sum of WH. This takes a pass over W."""
    figure, (axes,) = _grid(1, 1, 5.5, 3.2)
    axes.bar(range(len(result.H)), component_shares(result), color=_BLUE)
    axes.set(xlabel="component", ylabel="share of the total")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def top_features(result: Result, count: int = 10) -> Figure:
    """A bar chart of each component's heaviest columns."""
    columns, labels = heaviest_columns(result, count), result.top_features(count)
    figure, panes = _grid(len(result.H), 5, 2.6, 0.7 + 0.19 * count)
    for k, axes in enumerate(panes):
        axes.barh(range(len(columns[k])), result.H[k, columns[k]], color=_BLUE)
        axes.set_yticks(range(len(columns[k])), list(map(str, labels[k])), parse_math=False)
        axes.set(title=f"component {k}", xticks=[], ylim=(count - 0.5, -0.5))
    return figure


def images(result: Result, shape: tuple[int, ...]) -> Figure:
    """Each component as a picture of shape (height, width), or (height, width, 3)."""
    if math.prod(shape) != result.H.shape[1] or len(shape) < 2 or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"An image of shape {shape} cannot hold the model's {result.H.shape[1]} columns. Give "
            "the height and width, and 3 after them for colour."
        )
    height = 0.3 + float(np.clip(1.1 * shape[0] / shape[1], 0.3, 4))
    figure, panes = _grid(len(result.H), 10, 1.1, height)
    for k, (axes, component) in enumerate(zip(panes, result.H, strict=True)):
        axes.imshow((component / (component.max() or 1)).reshape(shape), "gray", vmin=0, vmax=1)
        axes.set_title(str(k), fontsize=9, pad=2)
        axes.set_axis_off()
    return figure


def ranks(selection: RankSelection) -> Figure:
    """The held-out error against the rank, from `select_rank`."""
    figure, (axes,) = _grid(1, 1, 5.5, 3.2)
    axes.plot(selection.ranks, selection.errors, color=_BLUE, marker="o")
    axes.axvline(selection.best, color="gray", linestyle=":", label=f"best: {selection.best}")
    axes.set(xlabel="rank", ylabel="held-out relative error")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return figure
