"""A card for each component, and the index that the search looks features up in."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._checks import whole_number
from dnmf._model import findings, geometry
from dnmf._model.features import profiles_of, scores_of, shares_of
from dnmf._model.model import Model
from dnmf._model.prevalence import tallies_of
from dnmf._model.tallies import Tally
from dnmf._model.tree import likeness
from dnmf._report import drawings, excerpts
from dnmf._report.groups import Groups
from dnmf._report.markup import Html, label, shortened, tag
from dnmf._report.overview import Branches
from dnmf._report.quality import STABLE
from dnmf._report.trends import Trends
from dnmf._types import Array

# The page's search box covers at most this many features, the heaviest ones. Their names are
# embedded in the page, so this bounds its size for a large vocabulary.
_INDEXED = 30_000
_TOP_ROWS, _CANDIDATES = 5, 40  # a card shows so many distinct rows, of its so many largest


def longest_side(images: int) -> int:
    """Return the most pixels along a side of each of so many images, to keep the page small."""
    most_for_one_image, pixels_in_all = 400, 1_500_000
    return min(most_for_one_image, math.isqrt(pixels_in_all // images))


def thinned(image: Array, longest: int) -> Array:
    step = math.ceil(max(image.shape[:2]) / longest)
    return image[::step, ::step]


@dataclass(frozen=True)
class Cards:
    result: Model
    rows: findings.RowFindings
    shares: Array
    features: dict[str, list[Array]]  # by each ranking; empty where columns have no telling names
    axis: geometry.Axis | None
    maps: geometry.Maps | None
    image_shape: tuple[int, ...] | None
    texts: dict[int, str] = field(default_factory=dict)  # of the leading rows

    @classmethod
    def of(cls, result: Model, top: int, shape: tuple[int, ...] | None) -> "Cards":
        axis = None if result.settings.get("symmetric") else geometry.feature_axis(result)
        if axis and not axis.certain and result._n > 10**5:
            axis = None  # so many whole numbers are ids
        map_shape, image_shape = geometry.map_shape(result), None
        if shape is not None and geometry.is_map(result, shape):
            map_shape = shape
        elif shape is not None:
            geometry.check_image(result, image_shape := shape)
        if map_shape and not image_shape and result._columns is None:
            axis = geometry.column_axis(result)
        rankings = dict.fromkeys((result._ranking, "weight", "distinct"))  # it opens with the first
        features = {by: result._top_columns(whole_number("top", top), by) for by in rankings}
        is_graph = result.settings.get("symmetric")  # whose features are its rows again
        if is_graph or (axis and axis.certain) or (image_shape and result._columns is None):
            features = {}
        rows = findings.scan_rows(result._W, result._Ht, _CANDIDATES, skips_copies=True)
        maps = (
            None
            if map_shape is None
            else geometry.maps(result, map_shape, longest_side(2 * result._r))
        )
        shares = shares_of(rows.masses)
        return cls(result, rows, shares, features, None if image_shape else axis, maps, image_shape)

    @cached_property
    def _listed(self) -> Array:
        return np.unique(np.concatenate([top for tops in self.features.values() for top in tops]))

    @cached_property
    def _weights(self) -> Array:
        return self.result._Ht[self._listed]

    @cached_property
    def _scores(self) -> dict[str, Array]:
        """What the listed features are ranked by."""
        factors = {by: self.result._in_the_fits_units(by) for by in self.features}
        return {by: scores_of(Ht[self._listed], Ht.sums, by) for by, Ht in factors.items()}

    @cached_property
    def captions(self) -> list[str]:
        """What each component is called: its name, or its top features, or its number."""
        names, tops = self.result._columns, next(iter(self.features.values()), None)
        words = (
            [[names[j] for j in top] for top in tops] if names and tops else [[]] * self.result._r
        )
        return [own or f"Component {k}" for k, own in enumerate(self.result._captions(words))]

    @cached_property
    def words(self) -> list[str]:
        """The shortest that will do for each: its name, or its top feature, or its number."""
        firsts = (each.removeprefix("Component ").split(", ")[0] for each in self.captions)
        return [self.result._title(k, first) for k, first in enumerate(firsts)]

    @cached_property
    def alike(self) -> Array:
        return likeness(self.result)

    @cached_property
    def branches(self) -> Branches:
        return Branches.cut(self.alike, self.shares)

    @cached_property
    def _tallies(self) -> dict[str, Tally]:
        tallies = tallies_of(self.result).items()
        return {name: each for name, each in tallies if len(each.groups) > 1}

    @cached_property
    def trends(self) -> list[Trends]:
        return [Trends(name, each) for name, each in self._tallies.items() if each.is_time]

    @cached_property
    def groups(self) -> list[Groups]:
        return [Groups(name, each) for name, each in self._tallies.items() if not each.is_time]

    def link(self, k: int) -> Html:
        name, colour = tag("bdi", shortened(self.captions[k])), self.branches.colour(k)
        return tag("a", name, href=f"#component-{k}", style=colour, class_="topic")

    def arrow(self, k: int) -> Html | None:
        return self.trends[0].arrow(k) if self.trends else None

    def card(self, k: int) -> Html:
        result, figures = self.result, []
        if self.maps is not None:
            amounts, shares = self.maps.loadings[k], self.maps.usages[k]
            top = float(np.quantile(amounts, 0.999))  # so that a few pixels do not darken the rest
            pair = {
                "amount": drawings.picture(amounts, f"Where component {k} is", "viridis", top),
                "share of pixel": drawings.picture(shares, f"Component {k}'s share", "viridis", 1),
            }
            captioned = [
                tag("figure", image, tag("figcaption", text)) for text, image in pair.items()
            ]
            figures.append(tag("div", captioned, class_="pair"))
        if self.image_shape:
            image = thinned(result.H[k].reshape(self.image_shape), longest_side(result._r))
            figures.append(drawings.picture(image, f"Component {k} as an image", "gray"))
        if self.axis:
            figures.append(
                drawings.curve(
                    self.axis.positions, result.H[k], self.axis.name, f"Spectrum {k}", "from zero"
                )
            )
        return tag(
            "section",
            tag(
                "h3",
                tag("bdi", shortened(self.captions[k])),
                " ",
                tag("span", f"{self.shares[k]:.1%}"),
            ),
            tag("p", f"No. {k}. {self._reach(k)}", self._stability(k), class_="note"),
            figures,
            [self._features(k, by) for by in self.features],
            tag("p", class_="found"),
            [each.curve(k) for each in self.trends],
            [each.bars(k) for each in self.groups],
            self._rows(k),
            id=f"component-{k}",
            style=self.branches.colour(k),
            data_k=k,
            data_branch=self.branches.of[k],
            data_share=f"{self.shares[k]:.6f}",
            data_stability=None
            if self.result.stability is None
            else f"{self.result.stability[k]:.4f}",
        )

    def _reach(self, k: int) -> str:
        count = self.rows.main_rows[k]
        return (
            f"Largest in {count:,} {'row' if self.maps is None else 'pixel'}{'s' * int(count != 1)}"
        )

    def _stability(self, k: int) -> Html | None:
        if self.result.stability is None:
            return None
        value = self.result.stability[k].round(2)
        return tag("b", f"stability {value:.2f}", class_="caution" if value < STABLE else "stable")

    def _features(self, k: int, by: str) -> Html:
        columns = self.features[by][k]
        places = self._listed.searchsorted(columns)
        weights, scores = self._weights[places, k], self._scores[by][places, k]
        items = [
            tag(
                "li",
                label(self.result._columns, j, "column"),
                style=f"--bar:{score / scores.max():.0%}",
                title=f"weight {weight:.4g}",
            )
            for j, weight, score in zip(columns, weights, scores, strict=True)
        ]
        return tag("ol", items, class_=by)

    @cached_property
    def _words_to_mark(self) -> list[dict[str, float]]:
        return excerpts.weights_of_words(self.result)

    def _rows(self, k: int) -> list[Html]:
        usages = {int(each["row"]): each["usage"] for each in self.rows.leaders.distinct(k)}
        shown: dict[int, Any] = dict.fromkeys(list(usages)[:_TOP_ROWS])
        if self.texts:
            texts = ((row, self.texts[row]) for row in usages)
            shown = excerpts.distinct_passages(texts, self._words_to_mark[k], _TOP_ROWS)
        items = [
            tag(
                "li",
                tag("bdi", self._row_label(row)),
                tag("i", f"{usages[row]:.0%}", title="this component's share of the row"),
                tag("q", passage, dir="auto") if passage else None,
            )
            for row, passage in shown.items()
        ]
        title = tag("h4", "Top documents" if self.result._text else "Top rows")
        return [title, tag("ol", items, class_="rows")] if items and self.maps is None else []

    def _row_label(self, row: int) -> str:
        cube = self.result._cube
        if cube is None or self.result._rows:
            return label(self.result._rows, row, "row")
        place = zip(cube["dims"][:-1], np.unravel_index(row, cube["shape"][:-1]), strict=True)
        return ", ".join(f"{dim} #{index}" for dim, index in place)

    def index(self, most_components: int = 5, min_share: float = 0.2) -> list[list[Any]]:
        """For the heaviest features: the name, and the components that hold most of it.

        A component is listed only if it has `min_share` of the feature's largest weight.
        """
        names = self.result._columns
        if not (names and self.features):
            return []
        Ht, sizes = self.result._Ht, self.result._Ht.sums
        tops = np.concatenate([profiles_of(block, sizes).max(axis=1) for _, block in Ht.blocks()])
        columns = np.argsort(-tops, kind="stable")[: min(_INDEXED, np.count_nonzero(tops))]
        weights = profiles_of(Ht[columns], sizes)
        holders = np.argsort(-weights, axis=1, kind="stable")[:, :most_components]
        held = np.take_along_axis(weights, holders, 1) >= min_share * tops[columns, None]
        return [
            [label(names, j, "column"), *own[kept].tolist()]
            for j, own, kept in zip(columns, holders, held, strict=True)
        ]
