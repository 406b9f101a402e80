"""The page's first screen: all components by name and size, in the branches of their tree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.cluster import hierarchy

from dnmf._model.tree import linkage
from dnmf._report.markup import Html, tag
from dnmf._types import Array


class Branches(NamedTuple):
    members: list[list[int]]  # the components of each branch; of both, the largest come first
    of: Array  # each component's branch

    @classmethod
    def cut(cls, alike: Array, shares: Array) -> "Branches":
        """Cut the tree into about 1.5 √r branches, or into one if the components are few."""
        r = len(shares)
        count = round(1.5 * np.sqrt(r)) if r > 6 else 1
        found = hierarchy.cut_tree(linkage(alike), count)[:, 0] if count > 1 else np.zeros(r, int)
        ranks = np.argsort(np.argsort(-np.bincount(found, shares), kind="stable"))[found]
        order = np.argsort(-shares, kind="stable")
        return cls([order[ranks[order] == each].tolist() for each in range(count)], ranks)

    def colour(self, k: int) -> str:
        """A style with the hue of a component's branch. The golden angle keeps neighbours apart."""
        return f"--hue:{(215 + 137.5 * self.of[k]) % 360:.0f}"


def overview(
    branches: Branches,
    shares: Array,
    words: list[str],
    captions: list[str],
    arrow: Callable[[int], Html | None],
) -> Html:
    """A branch is called after the `words` of its largest components."""

    def item(k: int) -> Html:
        # Roots, since the largest component may be a hundred times the usual one.
        bar = f"--bar:{np.sqrt(shares[k] / (shares.max() or 1)):.0%}"
        parts = tag("bdi", captions[k]), arrow(k), tag("i", f"{shares[k]:.1%}")
        link = tag("a", parts, href=f"#component-{k}", title=f"{k}: {captions[k]}", style=bar)
        return tag("li", link, data_k=k)

    def branch(number: int, members: list[int]) -> Html:
        name = " · ".join(dict.fromkeys(words[k] for k in members[:3]))
        title = tag("button", tag("bdi", name), tag("i", f"{shares[members].sum():.0%}"))
        return tag(
            "div",
            tag("h3", title) if len(branches.members) > 1 else None,
            tag("ol", map(item, members)),
            data_branch=number,
            style=branches.colour(members[0]),
        )

    return tag("div", [branch(*each) for each in enumerate(branches.members)], id="overview")
