"""The names that a user gives to components."""

import logging
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from dnmf._compact import changed
from dnmf._formats.readers.notes import some
from dnmf._model.comparison import Comparison
from dnmf._model.model import Model

logger = logging.getLogger("dnmf")

# These head other columns of the tables in which the names head theirs.
_TAKEN = "row", "feature"


def renamed(model: Model, names: Any) -> Any:
    if not isinstance(names, Mapping):
        raise ValueError(
            f"rename takes a dict such as {{3: 'Audio'}}, not {type(names).__name__!r}."
        )
    before, after = model.component_names, model.component_names
    for key, name in names.items():
        k = before.index(key) if isinstance(key, str) and key in before else key
        if isinstance(k, bool) or not (isinstance(k, Integral) and 0 <= int(k) < model._r):
            raise ValueError(
                f"The model has no component {key!r}. Give a number from 0 to {model._r - 1}, or "
                "one of its `component_names`."
            )
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise ValueError(f"A name is some text, or None for no name; not {name!r}.")
        after[int(k)] = f"component_{k}" if name is None else name
    ids = ((model._origin or {}).get("rows") or {}).get("name")
    columns = {*_TAKEN, ids, *(model._kept.names if model._kept else ())}
    for k, name in enumerate(after):
        # Another component's usual name must stay free, since that one may lose its own.
        others = {
            *after[:k],
            *after[k + 1 :],
            *(f"component_{j}" for j in range(model._r) if j != k),
        }
        if name != before[k] and name in columns | others:
            raise ValueError(
                f"The name {some([name])} is that of another component or column, and names head "
                "the columns of tables. Choose another."
            )
    return _with_names(model, after)


def carried(old: Model, new: Model, found: Comparison) -> Any:
    """Give each name to the component that continues its bearer. Any other is lost."""
    if not old._names:
        return new
    fixed = new.settings.get("fixed") or 0
    names = [*new.component_names[:fixed], *(f"component_{k}" for k in range(fixed, new._r))]
    for i, j, _ in found.matches:
        is_own = j >= fixed and i >= (old.settings.get("fixed") or 0)
        if is_own and (name := old._title(i, "")) and name not in names:
            names[j] = name
    if lost := [name for k in found.vanished if (name := old._title(k, ""))]:
        logger.warning("Named components have vanished: %s.", some(lost))
    return _with_names(new, names)


def _with_names(model: Model, names: list[str]) -> Any:
    is_any = any(name != f"component_{k}" for k, name in enumerate(names))
    return changed(model, _names=names if is_any else None)
