"""HTML in which a string is always text, so that no label can become markup or a script."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


class Html(str):
    """Markup, as opposed to text."""


def joined(content: Any) -> Html:
    """Text, markup, or any nesting of them. None is nothing."""
    if isinstance(content, Html):
        return content
    if isinstance(content, Iterable) and not isinstance(content, str):
        return Html("".join(map(joined, content)))
    return Html("" if content is None else escape(str(content)))


def tag(element: str, /, *content: Any, **attributes: Any) -> Html:
    """`class_` and `data_k` stand for `class` and `data-k`. An attribute of None is left out."""
    pairs = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for name, value in attributes.items()
        if value is not None
    )
    # HTML's void elements have no content and no end tag.
    end = "" if element in ("img", "input", "meta") else f"{joined(content)}</{element}>"
    return Html(f"<{element}{pairs}>{end}")


def shortened(name: str, longest: int = 120) -> str:
    """To a length that a page can show."""
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


def label(names: Sequence[str] | None, index: int, kind: str, longest: int = 120) -> str:
    return shortened(f"{kind} {index}" if names is None else names[index], longest)
