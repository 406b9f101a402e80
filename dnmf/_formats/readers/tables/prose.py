"""A table with a document in each row."""

from typing import Any

from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus.documents import Selection
from dnmf._formats.readers.tables import roles
from dnmf._formats.readers.tables.table import Table


def selection(table: Table, field: Any, label_column: Any, keep: Any) -> Selection:
    """Return the columns that hold the documents, their labels and what is kept beside them."""
    text = table.column(field, "field")
    if not table.may_be_text(text):
        raise ValueError(f"Its column {field!r} holds numbers. Set `field` to the text.")
    if label_column is not None:
        label: int | None = table.column(label_column, "label_column")
    else:
        label = roles.document_names(table, text)
    notes.say(f"text from {table.listed([text])}")
    if label is not None:
        table.key_rows(label)
    if label not in (None, table.numbering):
        notes.say(f"rows named by {table.listed([label or 0])}")
    chosen = Selection(text, label, table.kept(keep))
    if left := [i for i in range(len(table.names)) if i not in (*chosen.columns, table.numbering)]:
        notes.say(f"left out {table.listed(left)}")
    return chosen
