"""How some documents of a model's corpus begin."""

from typing import Any

from dnmf._formats.labels import places_among
from dnmf._formats.matrix import Matrix
from dnmf._formats.readers.notes import some
from dnmf._model.model import Model


def excerpts(model: Model, data: Any, rows: list[int], storage_options: Any) -> dict[int, str]:
    from dnmf._formats.readers.read import Reader, is_readable  # here, since it imports them all

    if is_readable(data):
        data = Reader(model._features).of(data, storage_options=storage_options).matrix
    if not isinstance(data, Matrix) or data._corpus is None:
        raise ValueError(
            "`data` holds no text. Give the raw documents, and not a matrix that was converted "
            "from them; or, if the rows are images, give their `image_shape`."
        )
    places = dict(zip(rows, _places(model, data, rows), strict=True))
    texts = data._corpus.texts_at(set(places.values()))
    return {row: _beginning(texts[place]) for row, place in places.items()}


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


def _beginning(text: str, longest: int = 110) -> str:
    """Cut the text to `longest` characters, at the end of a word if that keeps over half."""
    text = " ".join(text.split(maxsplit=longest))
    if len(text) <= longest:
        return text
    whole_words = text[: longest + 1].rpartition(" ")[0]
    return f"{whole_words if len(whole_words) > longest / 2 else text[:longest]} …"
