"""How text becomes numbers: the options, checked, in the form that a model stores."""

import math
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from dnmf._formats.frequencies import Frequencies
from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._formats.readers.corpus import stop_words as lists
from dnmf._formats.readers.corpus.folding import folded
from dnmf._formats.readers.corpus.words import Rule

_LONGEST_GRAM = 5


@dataclass(frozen=True)
class Preparation:
    weighting: str = "counts"
    stop_words: tuple[str, ...] = tuple(sorted(lists.ENGLISH))
    ngram_range: tuple[int, int] = (1, 1)
    character_pairs: bool | None = None  # None leaves it to each document
    min_df: float = 1
    max_df: float = 1.0
    max_features: int | None = None
    token_pattern: str | None = None
    clean: bool = False
    # The fields below are no options.
    has_own_stop_words: bool = False  # whether the user gave `stop_words`
    joiners: bool = True  # False only for models that do not say how their text was prepared
    # The version of the rules for words. Under 1, a word begins with a letter, only case and
    # accents are folded, stop words are not split, and runs of words cross the ends of sentences.
    splitting: int = 2

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Preparation":
        """From what a model stores, which also tells where the text lay."""
        values: dict[str, Any] = {"splitting": 1} | {
            f.name: record[f.name] for f in fields(cls) if f.name in record
        }
        for name in ("stop_words", "ngram_range"):
            values[name] = tuple(values[name])
        return cls(**values)

    @property
    def rule(self) -> Rule:
        return Rule(self.joiners, digits=self.splitting > 1)

    def record(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    def differs_from(self, given: dict[str, Any]) -> list[str]:
        """The options that have another value here. A count of 1 is not a share of 1.0."""
        differ = (name for name, value in given.items() if repr(value) != repr(getattr(self, name)))
        return [name for name in differ if name != "has_own_stop_words"]

    def limits(self, documents: float) -> tuple[float, float]:
        """The fewest and the most documents that a term may be in."""
        low, high = (
            n * documents if isinstance(n, float) else n for n in (self.min_df, self.max_df)
        )
        return low, high

    def later_limits(
        self, earlier: Frequencies, own: Frequencies, columns: int
    ) -> tuple[float, float]:
        """Those for a term to join a model's columns, by its count in all text so far."""
        if earlier.has(own):  # a retry must not count twice
            return math.inf, 0
        both, most = earlier.joined(own, columns), self.max_features
        low, high = self.limits(both.documents)
        high = math.inf if repr(self.max_df) == "1.0" else high  # whatever fading has rounded
        rivals = both.counts[(low <= both.counts) & (both.counts <= high)]
        if most is not None and len(rivals) > most:
            low = float(np.partition(rivals, -most - 1)[-most - 1]) * (1 + 1e-6)
        return low, high

    @property
    def prunes(self) -> bool:
        return bool(self.differs_from({"min_df": 1, "max_df": 1.0, "max_features": None}))


OPTIONS = tuple(each.name for each in fields(Preparation))[:-3]


def checked(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given, each as `Preparation` holds it."""
    may_be_none = "character_pairs", "token_pattern"
    given = {k: v for k, v in options.items() if v is not None or k not in may_be_none}
    if (weighting := given.get("weighting", "counts")) not in ("counts", "tfidf"):
        raise ValueError(f"weighting must be 'counts' or 'tfidf', not {weighting!r}.")
    for name in given.keys() & {"character_pairs", "clean"}:
        if given[name] not in (True, False):
            raise ValueError(f"{name} must be True or False, not {given[name]!r}.")
        given[name] = bool(given[name])
    if "token_pattern" in given:
        if "character_pairs" in given:
            raise ValueError("`token_pattern` alone says what a word is. Drop `character_pairs`.")
        _check_pattern(given["token_pattern"])
    for name in given.keys() & {"min_df", "max_df"}:
        limit = given[name]
        is_share = isinstance(limit, float) and 0 <= limit <= 1
        if not (is_share or (isinstance(limit, Integral) and int(limit) >= 0)):
            raise ValueError(f"{name} must be a whole number, or a share up to 1.0, not {limit!r}.")
        given[name] = float(limit) if is_share else int(limit)
    if (most := given.get("max_features")) is not None:
        if not (isinstance(most, Integral) and int(most) > 0):
            raise ValueError(f"max_features must be a whole number above 0, not {most!r}.")
        given["max_features"] = int(most)
    if "ngram_range" in given:
        given["ngram_range"] = _ngram_range(given["ngram_range"])
    if "stop_words" in given:
        given["stop_words"] = tuple(sorted(_stop_words(given["stop_words"])))
        given["has_own_stop_words"] = True
    return given


def _check_pattern(pattern: Any) -> None:
    if not isinstance(pattern, str) or not pattern:
        raise ValueError(
            f"token_pattern must be a regular expression in a string, not {pattern!r}."
        )
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise ValueError(f"token_pattern {pattern!r} is no regular expression: {error}.") from None
    if groups > 1:
        raise ValueError(
            f"token_pattern {pattern!r} has {groups} groups, but only one can be the token. Write "
            "the others as (?:...)."
        )


def _ngram_range(sizes: Any) -> tuple[int, int]:
    if isinstance(sizes, tuple | list) and [isinstance(n, Integral) for n in sizes] == [True] * 2:
        low, high = map(int, sizes)
        if 1 <= low <= high <= _LONGEST_GRAM:
            return low, high
    raise ValueError(
        f"ngram_range must be the fewest and the most words in a term, from 1 to {_LONGEST_GRAM}, "
        f"such as (1, 2); not {sizes!r}."
    )


def _stop_words(choice: str | Place | Iterable[str] | None) -> frozenset[str]:
    if isinstance(choice, str | PathLike | Place):
        if choice in ("none", "english"):
            return lists.ENGLISH if choice == "english" else frozenset()
        if not (place := Place.of(choice)).is_file():
            raise ValueError(f"stop_words is 'english', 'none', a list or a file, not '{place}'.")
        choice = "".join(text.lines(place)).split()
    return frozenset(map(folded, () if choice is None else choice))
