"""The plot of a race: how far each library is from the best fit, after how long."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

_NEAR = 0.9995  # the scale's zero is this share of the lowest error, so that all points show


class Panel(NamedTuple):
    title: str
    target: float
    curves: dict[str, Any]  # for each library, the seconds and errors of whole calls
    defaults: dict[str, Any]  # and those of one with its default settings


def draw(panels: list[Panel]) -> Figure:
    figure = Figure((3.6 * len(panels) + 1.6, 3.6), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), sharey=True), strict=True):
        _draw_one(panel, axes)
    figure.axes[0].set(ylabel="error above the best fit (lower is better)", ylim=(3e-4, 3))
    marks = [
        Line2D([], [], color="gray", marker="*", linestyle="", markersize=9, label="default fit"),
        Line2D([], [], color="gray", linestyle=":", label="the table's target"),
    ]
    lines = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=lines + marks, loc="outside right center", frameon=False)
    return figure


def _draw_one(panel: Panel, axes: Any) -> None:
    points = np.vstack([*panel.curves.values(), *panel.defaults.values()])
    best = _NEAR * points[:, 1].min()
    for number, (library, curve) in enumerate(panel.curves.items()):
        (seconds, errors), (end, error) = np.transpose(curve), panel.defaults[library]
        color, width = f"C{number}", 1.2 if number else 3
        axes.plot(seconds, errors / best - 1, ".-", color=color, linewidth=width, label=library)
        axes.plot(end, error / best - 1, "*", color=color, markersize=12, markeredgecolor="white")
    axes.axhline(panel.target / best - 1, color="gray", linestyle=":")
    axes.set(title=panel.title, xscale="log", yscale="log", xlabel="seconds for the whole call")
    axes.xaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:g}"))
    axes.xaxis.set(minor_formatter=NullFormatter())
    axes.yaxis.set(major_formatter=FuncFormatter(lambda y, _: f"{100 * y:g}%"))
