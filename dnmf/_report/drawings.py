"""Curves and the map as inline SVG, and images as inline PNG."""

import base64
import io
import math
import re

import numpy as np

from dnmf._extras import require
from dnmf._report import layout
from dnmf._report.markup import Html, tag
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
    return tag(
        "svg",
        tag("path", d="M45 6V94H236", class_="axes"),
        tag("polyline", points=f"{points} {points}" if len(x) == 1 else points),
        [tag("text", text, x=a, y=b, text_anchor=anchor) for a, b, anchor, text in ticks],
        viewBox="0 0 240 112",
        class_="curve",
        role="img",
        aria_label=description,
    )


def _short(value: float) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.3g}" if not 0 < value < 0.01 else f"{value:.1e}")


def component_map(likeness: Array, shares: Array, captions: list[str]) -> Html:
    """Draw a circle for each component, with a line to the most similar one if that is close."""
    r = len(shares)
    side = 500  # The map is a square of this size, in the SVG's own units.
    close = 0.3  # Two components count as close if their cosine is above this.
    captioned = r <= 30 and any(captions)  # There is no room for more captions than that.
    points, radii = layout.circles(likeness, shares, 0.032 if captioned else 0.03 / math.sqrt(r))
    points, radii = (points * side).round(1), (radii * side).round(1)
    pairs = {
        tuple(sorted((k, row.argmax()))) for k, row in enumerate(likeness) if row.max() > close
    }
    links = [tag("path", d="M{} {}L{} {}".format(*points[i], *points[j])) for i, j in sorted(pairs)]
    nodes = [
        tag(
            "a",
            tag("title", f"Component {k}, {shares[k]:.1%}" + f": {caption}" * bool(caption)),
            tag("circle", cx=x, cy=y, r=radius),
            tag("text", k, x=x, y=y, dy=".35em", font_size=min(14, radius), class_="number"),
            tag("text", caption.split(",")[0][:14], x=x, y=round(y + radius + 13, 1))
            if captioned
            else None,
            href=f"#component-{k}",
            data_k=k,
        )
        for k, ((x, y), radius, caption) in enumerate(zip(points, radii, captions, strict=True))
    ]
    top, bottom = (points[:, 1] - radii).min() - 8, (points[:, 1] + radii).max() + 20
    box = f"-15 {top:.0f} {side + 30} {bottom - top:.0f}"
    return tag("svg", links, nodes, viewBox=box, id="map", aria_label="Map of the components")


def picture(values: Array, description: str, colours: str, top: float | None = None) -> Html:
    """(height, width), or (height, width, 3) for colour. `top` is the brightest value."""
    image, png = require("matplotlib.image", "plot", "Drawing images"), io.BytesIO()
    scaled = np.clip(np.nan_to_num(values / (top or np.nanmax(values) or 1)), 0, 1)
    image.imsave(png, scaled, vmin=0, vmax=1, cmap=colours, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return tag("img", alt=description, src=source)
