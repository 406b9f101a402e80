"""What a notebook shows of a result. It never reads W, so it appears at once."""

import numpy as np

from dnmf._model import geometry
from dnmf._model.features import shares_of
from dnmf._model.model import Model
from dnmf._report.markup import label, tag


def view(result: Model, most_components: int = 30, features_each: int = 8) -> str:
    r, summary = result._r, result._summary
    columns = {"component": [result._title(k, str(k)) for k in range(r)]}
    if summary and summary["rows"] == result._W.shape[0]:  # else they count earlier batches too
        shares = shares_of(np.array(summary["sums"]) * result._Ht.sums)
        columns["share"] = [f"{share:.1%}" for share in shares]
    if result.stability is not None:
        columns["stability"] = [f"{value:.2f}" for value in result.stability]
    if (axis := geometry.feature_axis(result)) and axis.certain:
        columns[f"peak {axis.name}"] = [
            f"{place:.5g}" for place in axis.positions[result.H.argmax(axis=1)]
        ]
    else:
        columns["distinct features"] = [
            ", ".join(label(result._columns, j, "column", 40) for j in top)
            for top in result._top_columns(features_each, "distinct")
        ]
    left = "text-align:left"  # Jupyter aligns cells to the right.
    rows = [
        tag("tr", [tag("td", cell, style=left) for cell in cells])
        for cells in list(zip(*columns.values(), strict=True))[:most_components]
    ]
    head = tag("thead", tag("tr", [tag("th", name, style=left) for name in columns]))
    more = f"And {r - most_components} more. `report(path)` writes a page with all of them."
    return tag(
        "div",
        tag("p", repr(result)[1:-1]),
        tag("table", head, tag("tbody", rows)),
        tag("p", more) if r > most_components else None,
        class_="tex2jax_ignore mathjax_ignore",  # a label with a dollar in it is no formula
    )
