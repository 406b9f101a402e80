"""A whole page, with its style and script inside it."""

import base64
import hashlib
import json
from importlib.resources import files
from typing import Any

from dnmf._report.markup import Html, tag


def document(title: str, body: list[Any], index: list[list[Any]] | None = None) -> str:
    """With the `index` of a report, it has that report's script."""
    style, script = (
        Html(files(__package__).joinpath(name).read_text("utf-8"))
        for name in ("page.css", "page.js")
    )
    # The browser then runs this one script and no other, and fetches nothing.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag(
            "meta",
            http_equiv="Content-Security-Policy",
            content=f"{policy}; script-src 'sha256-{digest}'",
        ),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", style),
    )
    # With no "<" in it, no label can end the element.
    words = json.dumps(index, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")
    data = tag("script", Html(words), type="application/json", id="index")
    scripts = None if index is None else [data, tag("script", script)]
    html = tag("html", head, tag("body", body, scripts), lang="en")
    return f"<!doctype html>\n{html}\n"
