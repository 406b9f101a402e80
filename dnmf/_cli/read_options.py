"""The flags that say how an input is read. Each is the keyword of `dnmf.read` of that name."""

from argparse import BooleanOptionalAction
from typing import Any


def _count_or_share(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


SWITCH: dict[str, Any] = {"action": "store_true"}
EITHER: dict[str, Any] = {"action": BooleanOptionalAction}
READ_OPTIONS: dict[str, dict[str, Any]] = {
    "format": {
        "help": "zarr, h5ad, 10x, mtx, docword, npy, npz, mat, csv, parquet, svmlight, text"
    },
    "transpose": {**SWITCH, "help": "the samples are in the input's columns"},
    "layer": {"help": "h5ad and zarr: a layer's name, or raw"},
    "key": {"help": "npz and mat: the array's name"},
    "label_column": {"help": "Parquet: the column that names the rows"},
    "vocabulary": {"help": "docword: the file of words"},
    "encoding": {"help": "any text: its code page, such as cp1250"},
    "delimiter": {"help": "CSV: the character between cells"},
    "decimal": {"help": "CSV: the decimal mark, . or ,"},
    "header": {**EITHER, "help": "CSV: whether the first row names the columns"},
    "labels": {**EITHER, "help": "CSV: whether the first column names the rows"},
    "skip_rows": {"type": int, "help": "CSV: lines to skip at the top"},
    "missing": {"type": float, "help": "CSV: the value of an empty cell"},
    "zero_based": {**EITHER, "help": "svmlight: whether indices count from 0"},
    "columns": {"type": int, "help": "svmlight: the number of columns"},
    "field": {"help": "JSON Lines: the field with the text (text)"},
    "weighting": {"help": "raw text: counts or tfidf (counts)"},
    "stop_words": {"help": "raw text: english, none or a file (english)"},
    "min_df": {"type": _count_or_share, "help": "raw text: least documents for a word, or share"},
    "max_df": {"type": _count_or_share, "help": "raw text: most documents for a word, or share"},
    "max_features": {"type": int, "help": "raw text: keep this many of the commonest words"},
}
