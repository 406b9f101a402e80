"""Public fields that may be kept in a compact form, until someone asks for all of one."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

Record = TypeVar("Record")


class _Field:
    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, record: Any, kind: Any = None) -> Any:
        if record is None:
            return None
        if hasattr(value := vars(record).get(self._name), "expanded"):
            # It takes the place of the compact form, so that edits to it count.
            value = vars(record)[self._name] = value.expanded()
        return value

    def __set__(self, record: Any, value: Any) -> None:
        vars(record)[self._name] = value


def expands(*names: str) -> Callable[[type[Record]], type[Record]]:
    """These fields of a dataclass may hold a thing with `expanded()`, as `vars` shows."""

    def decorated(kind: type[Record]) -> type[Record]:
        for name in names:
            setattr(kind, name, _Field(name))
        return kind

    return decorated


def changed(record: Any, **changes: Any) -> Any:
    """As `dataclasses.replace`, which would expand them."""
    values = vars(record)
    own = {each.name: values[each.name] for each in fields(record) if each.name in values}
    return type(record)(**own | changes)
