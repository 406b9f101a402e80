"""A topic's top documents: distinct ones, each at the passage that has the topic's words."""

import re
from collections.abc import Iterable
from typing import Any

from dnmf._errors import EmptyError, warn
from dnmf._formats.labels import places_among
from dnmf._formats.matrix import Matrix
from dnmf._formats.readers.notes import some
from dnmf._model.model import Model
from dnmf._report.markup import Html, joined, tag

_LENGTH = 200  # characters of a passage
_SEARCHED = 200_000  # characters at the start of a document
_WORDS = 30  # so many of a topic's top words are looked for
_ALIKE = 0.5  # two texts are near-copies if they share so much of the smaller one's pairs of words


def texts_of(model: Model, data: Any, rows: list[int], storage_options: Any) -> dict[int, str]:
    """Return these documents as the fit saw them, without any lines that `clean` dropped."""
    # These are imported here, since they import all the readers.
    from dnmf._formats.readers.corpus.cleaning import Cleaning
    from dnmf._formats.readers.corpus.documents import encoded
    from dnmf._formats.readers.read import Reader, is_readable

    try:
        if is_readable(data):
            data = Reader(model._features).of(data, storage_options=storage_options).matrix
    except EmptyError:  # as after an empty night, whose update has kept the rows of the one before
        warn("`data` has no documents, so the report has no passages.")
        return {}
    if not isinstance(data, Matrix) or data._corpus is None:
        raise ValueError(
            "`data` holds no text. Give the raw documents, and not a matrix that was converted "
            "from them; or, if the rows are images, give their `image_shape`."
        )
    places = _places(model, data, rows)
    found = data._corpus.texts_at(set(places))
    texts = [found[place][:_SEARCHED] for place in places]
    if texts and len(lines := model._frequencies.lines):
        texts = Cleaning(lines).applied(encoded(texts)).texts.to_pylist()
    return dict(zip(rows, texts, strict=True))


def _places(model: Model, data: Matrix, rows: list[int]) -> list[int]:
    own, theirs, advice = model.row_names, data.row_names, "Give what was fitted, or last updated."
    if own is None or theirs is None or own == theirs:
        if (count := data.data.shape[0]) != model._W.shape[0]:
            raise ValueError(
                f"`data` has {count:,} documents, but the model has {model._W.shape[0]:,}. {advice}"
            )
        return rows
    places = places_among(theirs, own)
    if lacking := [own[row] for row in rows if places[row] < 0]:
        raise ValueError(f"`data` lacks some of the model's documents ({some(lacking)}). {advice}")
    return places[rows].tolist()


def weights_of_words(model: Model) -> list[dict[str, float]]:
    """Return each component's top words, with their weights."""
    names, tops = model._columns or [], enumerate(model._top_columns(_WORDS, "weight"))
    return [
        {names[j].lower(): weight for j, weight in zip(top, model._Ht[top][:, k], strict=True)}
        for k, top in tops
    ]


def distinct_passages(
    texts: Iterable[tuple[int, str]], weights: dict[str, float], count: int
) -> dict[int, Html]:
    """Return the passages of the first `count` documents that are unlike any before them."""
    # A word of a script without spaces may stand anywhere, and any other only by itself.
    forms = (re.escape(word).replace(r"\ ", r"\W+") for word in sorted(weights, key=len)[::-1])
    unspaced = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u9fff"
    letter, listed = rf"[^\W{unspaced}]", "|".join(forms) or "(?!)"
    bound = rf"(?:(?<!{letter})|(?!{letter}))"
    pattern = re.compile(rf"{bound}(?:{listed}){bound}", re.IGNORECASE)
    found, seen = dict[int, Html](), list[tuple[set[Any], str]]()
    for row, whole in texts:
        text = " ".join(words := whole.split())
        pairs = set(zip(words, [*words[1:], ""], strict=False))
        if any(len(pairs & other) > _ALIKE * min(len(pairs), len(other)) for other, _ in seen):
            continue
        if (passage := _passage(text, pattern, weights)) not in (each for _, each in seen):
            found[row] = passage
            seen.append((pairs, passage))
        if len(found) == count:
            break
    return found


def _passage(text: str, pattern: re.Pattern[str], weights: dict[str, float]) -> Html:
    """Return the stretch of the text whose distinct top words weigh the most, with those marked."""
    matches, best, most, last = list(pattern.finditer(text)), (0, 0), 0.0, 0
    words = [each[0].lower() for each in matches]
    for first, match in enumerate(matches):
        while last < len(matches) and matches[last].end() <= match.start() + _LENGTH:
            last += 1
        if (weight := sum(weights.get(word, 0) for word in sorted(set(words[first:last])))) > most:
            best, most = (match.start(), matches[last - 1].end()), weight
    # The words are put in the middle, and the ends are moved in to spaces if there are any near.
    start = max(min((sum(best) - _LENGTH) // 2, len(text) - _LENGTH), 0)
    stop = min(start + _LENGTH, len(text))
    if start and (space := text.find(" ", start - 1, min(best[0], start + 30))) >= 0:
        start = space + 1
    if stop < len(text) and (space := text.rfind(" ", max(best[1], stop - 30), stop + 1)) >= 0:
        stop = space
    parts: list[Any] = ["… " * bool(start)]
    for match in (each for each in matches if each.end() <= stop):
        if match.start() >= start:
            parts += text[start : match.start()], tag("mark", match[0])
            start = match.end()
    return joined([parts, text[start:stop], " …" * (stop < len(text))])
