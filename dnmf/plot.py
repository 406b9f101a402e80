"""Pictures of a fit. Each function returns a matplotlib figure, and none needs a display."""

import io
import math

import numpy as np

from dnmf._extras import require
from dnmf._model.features import shares_of

require("matplotlib", "plot", "Plotting")

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dnmf._fit.rank import RankSelection
from dnmf._model import curves, findings, geometry
from dnmf._result import Result
from dnmf._types import Array

__all__ = [
    "convergence",
    "diagnostics",
    "images",
    "maps",
    "ranks",
    "shares",
    "spectra",
    "top_features",
]

# The colour of every curve and bar.
_BLUE = "#2b6cb0"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter draws a plain figure only once pyplot has been used."""
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def _grid(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    down = math.ceil(count / across)
    figure = _Figure((across * width, down * height), layout="constrained")
    panes = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for axes in panes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panes


def _curves(found: curves.Curves, scale: str) -> Figure:
    figure, panes = _grid(len(found), 2, 5.5, 3.2)
    for axes, (label, values) in zip(panes, found.items(), strict=True):
        axes.plot(range(1, len(values) + 1), values, color=_BLUE, marker=".")
        axes.set(xlabel="pass", ylabel=label, yscale=scale)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def convergence(result: Result) -> Figure:
    """The relative error after each pass; and the objective, where that is another thing."""
    return _curves(curves.convergence(result), "linear")


def diagnostics(result: Result) -> Figure:
    """Stationarity and conditioning after each pass, for a fit with `diagnostics=True`."""
    if not (found := curves.diagnostics(result)):
        raise ValueError("This fit recorded no diagnostics. Fit with diagnostics=True.")
    return _curves(found, "log")


def shares(result: Result) -> Figure:
    """Each component's share of the sum of WH. This takes a pass over W."""
    figure, (axes,) = _grid(1, 1, 5.5, 3.2)
    masses = findings.scan_rows(result._W, result._Ht, 1).masses
    axes.bar(range(result._r), shares_of(masses), color=_BLUE)
    axes.set(xlabel="component", ylabel="share of the total")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if result._names:
        titles = [result._title(k, str(k)) for k in range(result._r)]
        axes.set_xticks(range(result._r), titles, rotation=90, parse_math=False)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def top_features(result: Result, count: int = 10, by: str = "weight") -> Figure:
    """A bar chart of the weights of each component's top features, as `Result` ranks them."""
    columns = result._top_columns(count, by)
    names = result._columns or range(result._n)
    figure, panes = _grid(result._r, 5, 2.6, 0.7 + 0.19 * count)
    for k, axes in enumerate(panes):
        axes.barh(range(len(columns[k])), result._Ht[columns[k]][:, k], color=_BLUE)
        axes.set_yticks(
            range(len(columns[k])), [str(names[j]) for j in columns[k]], parse_math=False
        )
        axes.set(xticks=[], ylim=(count - 0.5, -0.5))
        axes.set_title(result._title(k, f"component {k}"), parse_math=False)
    return figure


def images(result: Result, shape: tuple[int, ...]) -> Figure:
    """Each component as a picture of shape (height, width), or (height, width, 3)."""
    geometry.check_image(result, shape)
    return _pictures(result, _each_to_one(result.H.reshape(-1, *shape)), "gray", 10, 1.1)


def maps(result: Result, shape: tuple[int, int] | None = None, usages: bool = False) -> Figure:
    """Where each component is, if the rows are the pixels of an image. This takes a pass over W.

    `shape` is the image's (height, width). A model of a cube knows it. With `usages`, a map shows
    the component's share of each pixel in place of its amount, so that dark materials show too;
    yellow is then all of the pixel.
    """
    if (known := shape or geometry.map_shape(result)) is None:
        raise ValueError("This model is not of a cube of three dimensions. Give the map's `shape`.")
    longest_side = 600  # Larger maps are reduced to this many pixels, which is ample for a pane.
    found = geometry.maps(result, known, longest_side)
    pictures = found.usages if usages else _each_to_one(found.loadings)
    return _pictures(result, pictures, "viridis", 5, 2.2)


def _each_to_one(pictures: Array) -> Array:
    return np.array([picture / (picture.max() or 1) for picture in pictures])


def _pictures(result: Result, pictures: Array, colours: str, across: int, width: float) -> Figure:
    height = 0.3 + float(np.clip(width * pictures.shape[1] / pictures.shape[2], 0.3, 4))
    figure, panes = _grid(len(pictures), across, width, height)
    for k, (axes, picture) in enumerate(zip(panes, pictures, strict=True)):
        axes.imshow(picture, colours, vmin=0, vmax=1)
        axes.set_title(result._title(k, str(k)), fontsize=9, pad=2, parse_math=False)
        axes.set_axis_off()
    return figure


def spectra(result: Result) -> Figure:
    """Each component as a curve: over the columns' labels if those are numbers in order."""
    axis = geometry.column_axis(result)
    figure, panes = _grid(result._r, 4, 2.6, 2.1)
    for k, axes in enumerate(panes):
        axes.plot(axis.positions, result.H[k], color=_BLUE)
        axes.set(ylim=(0, None))
        axes.set_title(result._title(k, f"component {k}"), parse_math=False)
        axes.set_xlabel(axis.name, parse_math=False)
    return figure


def ranks(selection: RankSelection) -> Figure:
    """The held-out error against the rank, from `select_rank`; and what else it measured."""
    measures = {
        "held-out relative error": selection.errors,
        "mean stability": selection.stability,
        "coherence (NPMI)": selection.coherence,
    }
    curves = {label: values for label, values in measures.items() if values}
    figure, panes = _grid(len(curves), 3, 5.5 if len(curves) < 3 else 4, 3.2)
    for axes, (label, values) in zip(panes, curves.items(), strict=True):
        axes.plot(selection.ranks, values, color=_BLUE, marker="o")
        axes.set(xlabel="rank", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    panes[0].axvline(selection.best, color="gray", linestyle=":", label=f"best: {selection.best}")
    panes[0].legend(frameon=False)
    return figure
