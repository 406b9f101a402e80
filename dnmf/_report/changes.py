"""The page of `dnmf compare`. It needs no script."""

from typing import Any

from dnmf._model.comparison import Comparison
from dnmf._report.document import document
from dnmf._report.markup import Html, shortened, tag


def page(found: Comparison, old: str, new: str, *, most_features: int = 500) -> str:
    """`old` and `new` name the models. New features beyond `most_features` are only counted."""
    title, more = f"From {old} to {new}", len(found.new_features) - most_features
    features = _joined([_word(name) for name in found.new_features[:most_features]])
    sections = {
        "Appeared": _cards(found, found.appeared, "new"),
        "Vanished": _cards(found, found.vanished, "old"),
        "Going on": _matches(found),
        "New features": features and tag("p", features, f", and {more:,} more" * (more > 0)),
    }
    body = [[tag("h2", name), content] for name, content in sections.items() if content]
    return document(title, [tag("h1", title), tag("p", found._headline), body])


def _word(feature: Any, element: str = "span") -> Html:
    text = shortened(feature) if isinstance(feature, str) else f"column {feature}"
    return tag(element, tag("bdi", text))


def _joined(words: list[Html]) -> list[str]:
    return [part for word in words for part in (", ", word)][1:]


def _cards(found: Comparison, components: list[int], model: str) -> list[Html]:
    def card(k: int) -> Html:
        title = f"{k}: {shortened(name)}" if (name := found._name(model, k)) else f"Component {k}"
        words = _joined(list(map(_word, found._tops[model][k])))
        return tag("section", tag("h3", tag("bdi", title)), words)

    cards = list(map(card, components))
    note = f"These components of the {model} model have no match in the other."
    return cards and [tag("p", note, class_="note"), tag("div", cards, class_="changed")]


def _matches(found: Comparison) -> list[Html]:
    def row(i: int, j: int, cosine: float) -> Html:
        before, after = found._tops["old"][i], found._tops["new"][j]
        words = [_word(each, "span" if each in before else "mark") for each in after]
        words += [_word(each, "del") for each in before if each not in after]
        name = found._name("new", j) or found._name("old", i)
        number = [i if i == j else f"{i} → {j}", name and [": ", _word(name)]]
        return tag("tr", [tag("td", cell) for cell in (number, f"{cosine:.3f}", _joined(words))])

    rows = [row(*match) for match in sorted(found.matches, key=lambda match: match[2])]
    header = tag("tr", [tag("th", name) for name in ("Number", "Cosine", "Top features")])
    note = [
        "The most changed come first: a cosine of 1 means no change. A feature has ",
        [tag("mark", "joined"), " the top ones, or ", tag("del", "left"), " them."],
    ]
    return rows and [tag("p", note, class_="note"), tag("table", header, rows)]
