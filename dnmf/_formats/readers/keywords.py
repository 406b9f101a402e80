"""A reader's keyword arguments are its options. Any other is refused by name."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any


def keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


def check(options: dict[str, Any], known: Sequence[str], kind: str) -> None:
    if unknown := [name for name in options if name not in known]:
        raise ValueError(
            f"The option `{unknown[0]}` does not apply to {kind} input, which takes "
            f"{', '.join(known) or 'no options'}. If that is not its format, set `format`."
        )


def checked(options: dict[str, Any], reader: Callable[..., Any], kind: str) -> dict[str, Any]:
    check(options, keywords(reader), kind)
    return options
