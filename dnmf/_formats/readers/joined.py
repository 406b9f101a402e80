"""Several files, or several `AnnData`, as one matrix."""

import os
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pyarrow

from dnmf._compact import changed
from dnmf._formats import weighted
from dnmf._formats.labels import places_among
from dnmf._formats.matrix import Matrix, selected, stacked
from dnmf._formats.readers import notes
from dnmf._formats.row_table import FILE, RowTable
from dnmf._formats.traced import traced


def shards(parts: dict[str, Matrix]) -> Matrix:
    """Stack the parts. If they were stored with a weighting, it is learnt anew from all of them."""
    names = {part._weighting.name for part in parts.values() if part._weighting}
    if len(names) > 1:
        raise ValueError("The shards were converted with different weightings. Convert them alike.")
    counts = stacked({name: weighted.unweighted(part) for name, part in parts.items()})
    origin = traced(next(iter(parts.values())))._origin
    counts = traced(counts, layer=origin["layer"]) if "layer" in origin else counts
    return weighted.learnt(counts, *names) if names else counts


def cells(parts: dict[str, Matrix], are_batches: bool) -> Matrix:
    """Stack the parts on the genes that all have, and note each row's part if they `are_batches`.

    Parts whose genes differ are always batches, since they cannot be shards of one experiment.
    """
    genes = [part._columns for part in parts.values()]
    if all(genes) and any(sorted(each) != sorted(genes[0]) for each in genes):
        parts, are_batches = _on_shared_columns(parts), True
    matrix = shards(parts)
    if not are_batches:
        return matrix
    if matrix._kept and FILE in matrix._kept.names:
        notes.warn(f"The parts are not batches, since they keep a column {FILE!r}. Pass `batch`.")
        return matrix
    numbers = np.arange(len(parts), dtype=np.int32).repeat(
        [p.data.shape[0] for p in parts.values()]
    )
    labels = pyarrow.array(_short(list(parts)), pyarrow.large_string())
    column = pyarrow.DictionaryArray.from_arrays(numbers, labels)
    kept = matrix._kept and matrix._kept.whole().append_column(FILE, column)
    notes.say("each part is a batch, unless `batch` says otherwise")
    return traced(
        changed(matrix, _kept=RowTable.of(kept or pyarrow.table({FILE: column}))), batch=FILE
    )


def _on_shared_columns(parts: dict[str, Matrix]) -> dict[str, Matrix]:
    """A gene that a file lacks may not have been measured there, so zeros would be wrong for it."""
    shared = list(next(iter(parts.values()))._columns)
    for name, part in parts.items():
        before, places = shared, places_among(part._columns, shared)
        if not (shared := [gene for gene, at in zip(shared, places, strict=True) if at >= 0]):
            raise ValueError(
                f"{name} has none of the genes of the parts before it: {notes.some(part._columns)}"
                f" against {notes.some(before)}. Label the genes of all in the same way."
            )
    every = set().union(*(part._columns for part in parts.values()))
    if dropped := sorted(every - set(shared)):
        notes.warn(
            f"The parts were joined on the {len(shared):,} genes that all of them have. "
            f"{len(dropped):,} others are left out ({notes.some(dropped)})."
        )
    return {
        name: selected(part, columns=places_among(shared, part._columns) >= 0)
        for name, part in parts.items()
    }


def _short(names: Sequence[str]) -> list[str]:
    """Return any paths without the folders that they share, since models get sent on."""
    steps = [name.replace(os.sep, "/").split("/") for name in names]
    levels = zip(*(each[:-1] for each in steps), strict=False)
    shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
    return ["/".join(each[shared:]) for each in steps]
