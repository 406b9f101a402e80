"""Libraries that take long to import, and that many calls never use."""

import sys
from importlib import import_module
from typing import Any


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._name), name)


def on_use(module: str) -> Any:
    """A module that is imported when something is first taken from it."""
    return _Module(module)


def is_a(source: Any, *names: str) -> bool:
    """Each name is a class with its module, such as "pandas.DataFrame". None is imported."""
    homes = (name.rpartition(".") for name in names)
    return any(
        isinstance(source, getattr(sys.modules.get(module), name, ())) for module, _, name in homes
    )
