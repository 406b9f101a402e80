"""Optional dependencies."""

from importlib import import_module
from typing import Any


class MissingExtraError(ImportError):
    """A feature needs a package that the core install leaves out."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}. Install dnmf with its '{extra}' extra: "
            f"dnmf[{extra}]."
        ) from error
