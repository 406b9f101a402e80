"""Write reference.md from the docstrings: python docs/make_reference.py"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dnmf

PAGE = Path(__file__).with_name("reference.md")
_FIRST = ("fit", "consensus", "fit_symmetric", "select_rank", "diagnose", "read", "load", "Result")
_OPENING = """| page | the exact rules of |
|---|---|
| this one | every public name; `python docs/make_reference.py` makes it from the docstrings |
| [formats](reference/formats.md) | files, tables and raw text |
| [solvers](reference/solvers.md) | losses, stages, stopping and updates, with their papers |
| [clusters](reference/clusters.md) | who reads what, memory, lost workers and checkpoints |
| [estimator](reference/estimator.md) | how `dnmf.NMF` differs from scikit-learn's |
| [stored formats](reference/stored-formats.md) | models, checkpoints and converted matrices |"""
_COLUMNS = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}


def _signature(thing: Any) -> str:
    """Without annotations, which would double its length."""
    given = inspect.signature(thing).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(plain))


def _paragraphs(thing: Any) -> Iterator[str]:
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        if heading in _COLUMNS:
            entries = (" ".join(each.split()) for each in re.split(r"\n    (?=\S)", body))
            rows = ("| `{}` | {} |".format(*entry.split(": ", 1)) for entry in entries)
            yield "\n".join([f"| {_COLUMNS[heading]} | |", "|---|---|", *rows])
        elif heading != "Example":
            yield paragraph


def _members(cls: type) -> dict[str, Any]:
    """With those that it inherits from our own classes."""
    ours = (each for each in reversed(cls.__mro__) if each.__module__.startswith("dnmf."))
    return {name: member for each in ours for name, member in vars(each).items()}


def _section(name: str, thing: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} {name}"
    if inspect.isfunction(thing) or name in ("dnmf.Matrix", "dnmf.NMF"):
        yield "`" + re.sub(r", _\w+=None", "", name + _signature(thing)) + "`"
    yield from _paragraphs(thing)
    if inspect.ismodule(thing):
        members = {each: getattr(thing, each) for each in thing.__all__}
    else:
        members = _members(thing) if inspect.isclass(thing) else {}
    for each, member in members.items():
        is_ours = isinstance(member, property) or inspect.isfunction(member)
        if is_ours and not each.startswith(("_", "set_")):
            yield from _section(f"{name.removeprefix('dnmf.')}.{each}", member, level + 1)


def page() -> str:
    names = dict.fromkeys([*_FIRST, *(name for name in dir(dnmf) if not name.startswith("_"))])
    parts = ["# Reference", _OPENING]
    parts += [part for name in names for part in _section(f"dnmf.{name}", getattr(dnmf, name), 2)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
