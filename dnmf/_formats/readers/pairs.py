"""A table that names entries by their rows and columns, as `dnmf predict` takes it."""

import logging
from typing import Any

from dnmf._formats.places import Place
from dnmf._formats.readers import detect, notes
from dnmf._formats.readers.keywords import checked
from dnmf._formats.readers.read import TABLES
from dnmf._formats.readers.tables import headings, triplets

logger = logging.getLogger("dnmf")


def read_pairs(
    source: Place, *, columns: Any = None, **options: Any
) -> tuple[list[Any], list[Any]]:
    """The rows and the columns, in the table's own order. Any values in it are left alone."""
    down, across = [], []
    for place in detect.shards(source, of_a_table=True):
        with notes.blaming(place):
            if (kind := detect.holder_of(place, options.get("encoding"))) not in TABLES:
                raise ValueError("Pairs are read from CSV, Excel, Parquet or Arrow.")
            opened = [place] if kind == "parquet" else place
            table = TABLES[kind](opened, **checked(options, TABLES[kind], kind))
            keys, _ = triplets.roles(table, columns, may_be_pairs=True)
            first, second = keys
            is_swapped = table.is_called(first, headings.COLUMN) or table.is_called(
                second, headings.ROW
            )
            keys = keys[::-1] if is_swapped and columns is None else keys
            logger.info("Rows from %s, columns from %s.", *(table.listed([i]) for i in keys))
            for _, (rows, others) in table.batches([], keys, None):
                down += rows
                across += others
    return down, across
