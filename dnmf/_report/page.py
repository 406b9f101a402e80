"""The report: one page, findings first. It reads well with scripts off, as in a mail preview."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from dnmf import _blocks
from dnmf._engine.panels import as_panel
from dnmf._engine.resources import Resources, current_client
from dnmf._engine.stream import stream
from dnmf._inputs.matrices import as_input
from dnmf._model import curves, geometry
from dnmf._model.frames import rows_of
from dnmf._model.model import Model
from dnmf._model.new_rows import as_fitted
from dnmf._report import drawings, layout, quality
from dnmf._report.cards import Cards, longest_side, thinned
from dnmf._report.document import document
from dnmf._report.excerpts import texts_of
from dnmf._report.markup import Html, tag
from dnmf._report.overview import overview
from dnmf._types import Array
from dnmf._version import __version__


def page(
    result: Model,
    title: str | None,
    top: int,
    image_shape: tuple[int, ...] | None,
    data: Any,
    storage_options: dict[str, Any] | None = None,
) -> str:
    has_images = image_shape is not None and not geometry.is_map(result, image_shape)
    if data is not None and not has_images and result._columns is None:
        raise ValueError(
            "`data` is for text, or for rows that are images. Give their `image_shape`, or leave "
            "it out."
        )
    cards, likeness = Cards.of(result, top, image_shape), layout.cosines(result._Ht)
    if data is not None and not has_images:
        rows = np.unique(cards.rows.leaders.entries["row"]).tolist()
        cards = replace(cards, texts=texts_of(result, data, rows, storage_options))
    elif data is not None:
        data = as_input(data, storage_options=storage_options, keep_missing=True)
    r, name = result._r, (result._origin or {}).get("input")
    kind = ("topic" if result._text else "component") + "s" * (r > 1)
    title = title or f"{r} {kind}" + f" of {name}" * bool(name)
    verdicts = list(quality.sentences(result, cards.shares, likeness))
    warning = tag("a", "Some results need care.", href="#quality", class_="caution")
    named = cards.shares, cards.words, cards.captions
    sections = [
        _about_the_overview(cards),
        overview(cards.branches, *named, cards.arrow),
        [
            each.section(cards.link, cards.branches.colour, f"trends-{number}")
            for number, each in enumerate(cards.trends)
        ],
        [each.section(cards.link) for each in cards.groups],
        _map(cards) if r > 2 else None,
        tag("div", tag("h2", f"The {kind}"), _legend(cards), class_="aside"),
    ]
    listing = tag("div", map(cards.card, np.argsort(-cards.shares, kind="stable")), id="cards")
    body = [
        tag("h1", title),
        tag("p", _provenance(result), " ", warning if any(each for _, each in verdicts) else None),
        _controls(cards),
        tag("main", sections, listing, data_by=next(iter(cards.features), None)),
        _reconstructions(result, cards.image_shape, data) if cards.image_shape else None,
        tag("h2", "How good is the fit?", id="quality"),
        tag("ul", [tag("li", text, class_="caution" if care else None) for text, care in verdicts]),
        tag("div", _curves(result), class_="figures"),
        tag("p", _settings(result), class_="note"),
    ]
    return document(title, body, cards.index())


def _provenance(result: Model) -> str:
    origin = result._origin or {}
    text = f"{result._W.shape[0]:,} rows × {result._n:,} columns"
    if "input" in origin:
        text += f" from {origin['input']}"
    elif "type" in origin:
        text += f" from a Python object ({origin['type']})"
    if "date" in origin:
        text += f", fitted on {datetime.fromisoformat(origin['date']):%Y-%m-%d at %H:%M} UTC"
    return f"{text}."


def _about_the_overview(cards: Cards) -> Html:
    is_updated = cards.result.settings.get("init") == "update"
    parts: list[Any] = [f"Percentages are shares of {'the last batch' if is_updated else 'all'}."]
    if cards.trends and cards.trends[0].changes:
        link = tag("a", "See what has grown most.", href="#trends-0")
        parts += f" ▲ and ▼ mark a rise or a fall in {cards.trends[0].changes[0].name}. ", link
    return tag("p", parts, class_="note aside")


def _map(cards: Cards) -> Html:
    about = (
        "Circles lie near those that they resemble, and have the colours of their groups above. "
        "Their areas follow their shares. A line leads to the most similar one of the same group."
    )
    named = cards.shares, cards.words, cards.captions
    drawn = drawings.component_map(cards.alike, *named, cards.branches)
    return tag("div", tag("h2", "Map"), tag("p", about, class_="note"), drawn, class_="aside")


def _legend(cards: Cards) -> Html:
    unit = "row" if cards.maps is None else "pixel"
    marks = {
        "Percentages": f"beside a name are its share of the fitted total. Each {unit} is modelled "
        "as a sum of these components.",
        "Bars": cards.features
        and "measure what the features are ordered by. Weight is a feature's amount in the "
        "component; distinctness favours features that other components lack.",
        "Top rows": cards.maps is None
        and "are ordered by how much of a component they have, without copies. The percentage is "
        "its share of the row, which is often higher for a short one.",
        "Explains": cards.groups
        and "tells how much of a component's variance lies between the groups of a column. The "
        "groups with the largest mean shares follow.",
        "Yellow": cards.maps is not None and "in an image is where the component is strongest.",
        "Curves": cards.axis and "show the component's weight along the columns.",
        "Stability": cards.result.stability is not None
        and f"is 1 if every start found the component. Under {quality.STABLE} it is coloured.",
    }
    items = [tag("li", tag("b", name), " ", text) for name, text in marks.items() if text]
    return tag("ul", items, class_="note legend")


def _controls(cards: Cards) -> Html:
    def choice(text: str, name: str, options: dict[str, str]) -> Html:
        listed = [tag("option", shown, value=value) for value, shown in options.items()]
        return tag("label", text, tag("select", listed, id=name))

    rankings = {"distinct": "distinctness", "weight": "weight"}
    orders = {"share": "share", "branch": "group", "k": "number"}
    orders |= {} if cards.result.stability is None else {"stability": "stability"}
    prompt = "Find a name, a feature or a top row" if cards.features else "Find a name or a top row"
    search = tag("input", id="search", type="search", placeholder=prompt, aria_label=prompt)
    return tag(
        "nav",
        search if cards.features or cards.maps is None else None,
        choice("Features by ", "by", {by: rankings[by] for by in cards.features})
        if cards.features
        else None,
        choice("Order by ", "order", orders),
        tag("output", id="count"),
        tag("button", "Show all", id="all", hidden=""),
        hidden="",  # until the script runs
    )


def _reconstructions(
    result: Model, shape: tuple[int, ...], data: Any, count: int = 8
) -> list[Html]:
    """Show `count` evenly spaced rows of WH as images, with their originals if there is `data`."""
    m = result._W.shape[0]
    rows = np.unique(np.linspace(0, m - 1, count).astype(int))
    versions = {} if data is None else {"original": _originals(data, rows, result)}
    versions["model"] = rows_of(result._W, rows) @ result.H
    figures = []
    for i, row in enumerate(rows):
        top = max(float(np.nanmax(images[i])) for images in versions.values())
        pictures = [
            drawings.picture(
                thinned(images[i].reshape(shape), longest_side(2 * count)),
                f"Row {row}, {kind}",
                "gray",
                top,
            )
            for kind, images in versions.items()
        ]
        name = result._rows[row] if result._rows else f"row {row}"
        figures.append(tag("figure", pictures, tag("figcaption", name)))
    about = "A few rows as the model rebuilds them"
    about += "" if data is None else ", each below its original"
    return [
        tag("h2", "Reconstructions"),
        tag("p", f"{about}."),
        tag("div", figures, class_="examples"),
    ]


def _originals(data: Any, rows: Array, result: Model) -> Array:
    matrix, shape = as_input(data, keep_missing=True), (result._W.shape[0], result._n)
    if (array := matrix.array).shape != shape:
        raise ValueError(
            f"`data` has shape {array.shape}, but the matrix that was fitted had {shape}."
        )
    found = np.empty((len(rows), shape[1]))
    for first, left, block in stream(array):
        inside = (first <= rows) & (rows < first + block.shape[0])
        part = block[rows[inside] - first]
        found[inside, left : left + block.shape[1]] = _blocks.dense(part)
    for prepare in as_fitted(result, matrix, Resources(current_client())).preparations:
        for place, row in enumerate(rows):
            panel = as_panel(found[place : place + 1], found.dtype)
            found[place] = prepare(slice(row, row + 1), panel).values
    return found


def _curves(result: Model) -> list[Html]:
    scales = {"linear": curves.convergence(result), "log": curves.diagnostics(result)}
    return [
        tag(
            "figure",
            tag("figcaption", name[0].upper() + name[1:]),
            drawings.curve(np.arange(len(values)) + 1, np.array(values), "pass", name, scale),
        )
        for scale, found in scales.items()
        for name, values in found.items()
        if len(values) > 1
    ]


def _settings(result: Model) -> str:
    method = "loss", "solver", "init", "n_init"
    shown = *method, "weighting", "alpha_W", "alpha_H", "l1_ratio", "mask", "shrink", "weights"
    given = [f"{name}={value}" for name in shown if (value := result.settings.get(name))]
    seed = result.settings.get("random_state")
    return f"Fitted with {', '.join(given)} and seed {seed}. Report by dnmf {__version__}."
