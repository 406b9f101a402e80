"""Curves and the map as inline SVG, and images as inline PNG."""

import base64
import io
import math
import re

import numpy as np

from dnmf._extras import require
from dnmf._report import layout
from dnmf._report.markup import Html, shortened, tag
from dnmf._report.overview import Branches
from dnmf._types import Array


def curve(x: Array, y: Array, x_name: str, description: str, scale: str) -> Html:
    """A small line chart that is labelled with the ends of each axis.

    `scale` is "linear", "log" or "from zero".
    """
    if scale == "log":
        y = np.where(y > 0, y, np.nan)
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if not len(y):
        return tag("p", "Nothing to draw.", class_="note")
    # A long curve is cut into more stretches than the chart is pixels wide. Only the lowest and
    # highest point of each is drawn, so that the page stays small and the peaks still show.
    stretches = 400
    if len(x) > 2 * stretches:
        parts = np.array_split(np.arange(len(x)), stretches)
        kept = np.unique([part[[y[part].argmin(), y[part].argmax()]] for part in parts])
        ends = np.union1d(kept, [0, len(x) - 1])
        x, y = x[ends], y[ends]
    low, high = 0 if scale == "from zero" else y.min(), y.max()
    across = (x - x.min()) / (np.ptp(x) or 1)
    up = np.log(y / low) if scale == "log" else y - low
    up = up / (up.max() or 1)
    points = " ".join(
        f"{46 + 188 * a:.1f},{92 - 84 * b:.1f}" for a, b in zip(across, up, strict=True)
    )
    ticks = [
        (42, 13, "end", _short(high)),
        (42, 93, "end", _short(low)),
        (46, 107, "start", f"{x.min():.5g}"),
        (140, 107, "middle", x_name),
        (236, 107, "end", f"{x.max():.5g}"),
    ]
    return _chart(tag("path", d="M45 6V94H236", class_="axes"), points, ticks, 112, description)


def _chart(
    ground: Html, points: str, ticks: list[tuple[int, int, str, str]], height: int, description: str
) -> Html:
    """Draw a line through the points, over the `ground`. A tick has its place, anchor and text."""
    return tag(
        "svg",
        ground,
        # A single point is given twice, since a line needs two.
        tag("polyline", points=points if " " in points else f"{points} {points}"),
        [tag("text", text, x=a, y=b, text_anchor=anchor) for a, b, anchor, text in ticks],
        viewBox=f"0 0 240 {height}",
        class_="curve",
        role="img",
        aria_label=description,
    )


def _short(value: float) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.3g}" if not 0 < value < 0.01 else f"{value:.1e}")


def timeline(x: Array, shares: Array, labels: list[str], every: str, description: str) -> Html:
    """A small chart of shares from zero up, with the labels of the first, last and highest."""
    across = 2 + 236 * (x - x.min()) / (np.ptp(x) or 1)
    up = 46 - 34 * shares / (shares.max() or 1)
    points = " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(across, up, strict=True))
    peak = int(shares.argmax())
    highest = f"most in {'week of ' * (every == 'week')}{labels[peak]}: {shares[peak]:.1%}"
    ticks = [(2, 58, "start", labels[0]), (238, 58, "end", labels[-1]), (2, 9, "start", highest)]
    area = tag("polygon", points=f"2,46 {points} {across[-1]:.0f},46")
    return _chart(area, points, ticks, 60, description)


def component_map(
    alike: Array, shares: Array, words: list[str], captions: list[str], branches: Branches
) -> Html:
    """Draw each component as a circle with a word, linked to the most similar in its branch."""
    r = len(shares)
    # The layout is square. It is stretched to twice its width, which makes room for the words.
    height = max(62 * math.sqrt(r), 240)
    are_related = branches.of[:, None] == branches.of
    others = alike * (1 - np.eye(r))
    points, radii = layout.circles((others + are_related) / 2, shares, 23 / height)
    points, radii = (points * [2 * height, height]).round(1), (radii * height).round(1)
    nearest = enumerate((others * are_related).argmax(axis=1))
    pairs = {tuple(sorted(pair)) for pair in nearest if others[pair] * are_related[pair]}
    links = [tag("path", d="M{} {}L{} {}".format(*points[i], *points[j])) for i, j in sorted(pairs)]
    nodes = [
        tag(
            "a",
            tag("title", f"{k}: {captions[k]}, {shares[k]:.1%}"),
            tag("circle", cx=x, cy=y, r=radius),
            tag("text", shortened(words[k], 14), x=x, y=y, dy=".35em"),
            href=f"#component-{k}",
            data_k=k,
            style=branches.colour(k),
        )
        for k, ((x, y), radius) in enumerate(zip(points, radii, strict=True))
    ]
    # On a narrow screen the map scrolls, so that its words can still be read.
    box = f"0 0 {2 * height:.0f} {height:.0f}"
    widths = f"min-width:{1.4 * height:.0f}px;max-width:{2.3 * height:.0f}px"
    about = "Map of the components"
    drawn = tag("svg", links, nodes, viewBox=box, id="map", style=widths, aria_label=about)
    return tag("div", drawn, class_="scrolling")


def picture(values: Array, description: str, colours: str, top: float | None = None) -> Html:
    """(height, width), or (height, width, 3) for colour. `top` is the brightest value."""
    image, png = require("matplotlib.image", "plot", "Drawing images"), io.BytesIO()
    scaled = np.clip(np.nan_to_num(values / (top or np.nanmax(values) or 1)), 0, 1)
    image.imsave(png, scaled, vmin=0, vmax=1, cmap=colours, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return tag("img", alt=description, src=source)
