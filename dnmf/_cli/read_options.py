"""The flags that say how an input is read."""

from argparse import Action, BooleanOptionalAction
from typing import Any


def _count_or_share(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def _sizes(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split(",")))


class _Joined(Action):
    """A flag whose values are joined with commas if it is given again."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: Any = None) -> None:
        setattr(options, self.dest, ",".join(filter(None, (vars(options).get(self.dest), value))))


# Arguments for argparse's `add_argument` that make a flag take no value. A SWITCH can only turn
# something on. An EITHER comes as a pair, such as --header and --no-header.
SWITCH: dict[str, Any] = {"action": "store_true"}
EITHER: dict[str, Any] = {"action": BooleanOptionalAction}

# Each key is a keyword argument of `dnmf.read`. Its value holds the arguments for `add_argument`.
READ_OPTIONS: dict[str, dict[str, Any]] = {
    "format": {
        "help": "zarr, h5ad, 10x, loom, mtx, docword, npy, npz, mat, csv, gct, geo, featurecounts, "
        "xlsx, parquet, arrow, triplets, edges, svmlight, text, jsonl"
    },
    "transpose": {**SWITCH, "help": "the samples are in the input's columns"},
    "layer": {"help": "h5ad, zarr and loom: a layer's name, or raw"},
    "key": {"help": "npz, mat and cubes: the array's name; 10x: the genome"},
    "feature_type": {"help": "10x: such as 'Antibody Capture', or all (Gene Expression)"},
    "vocabulary": {"help": "docword: the file of words"},
    "zero_based": {**EITHER, "help": "svmlight: whether indices count from 0"},
    "encoding": {"help": "any text: its code page, such as cp1250"},
    "label_column": {"help": "tables and JSON: the column that names the rows"},
    "keep": {
        "action": _Joined,
        "help": "tables, JSON and obs: columns to carry beside the rows, as in 'date,source'",
    },
    "columns": {
        "help": "tables: the values, as in 'a,b', 's*' or '!total'; triplets and edges: "
        "row,column,value; svmlight: the number of columns"
    },
    "missing": {"type": float, "help": "tables: the value of an empty cell, such as 0 or nan"},
    "keep_totals": {**SWITCH, "help": "tables: keep rows that sum up the others"},
    "square": {**SWITCH, "help": "triplets: rows and columns are the same things"},
    "sheet": {"help": "Excel: the sheet's name"},
    "delimiter": {"help": "CSV: the character between cells"},
    "quotes": {**EITHER, "help": "CSV: whether quotes may enclose a cell (they may)"},
    "decimal": {"help": "CSV and Excel: the decimal mark, . or ,"},
    "header": {**EITHER, "help": "CSV and Excel: whether the first row names the columns"},
    "labels": {**EITHER, "help": "CSV and Excel: whether the first column names the rows"},
    "skip_rows": {"type": int, "help": "CSV and Excel: lines to skip at the top"},
    "field": {"help": "tables and JSON: the column or field with the documents (text)"},
    "weighting": {"help": "any counts: balanced, tfidf or counts (counts)"},
    "clean": {**EITHER, "help": "raw text: count copies once, and drop lines that recur"},
    "token_pattern": {"help": "raw text: a regular expression for a word, as scikit-learn's"},
    "stop_words": {"help": "raw text: english, none or a file (english)"},
    "ngram_range": {"type": _sizes, "help": "raw text: fewest and most words in a term (1,1)"},
    "character_pairs": {
        **EITHER,
        "help": "raw text: pair the characters of scripts without spaces",
    },
    "min_df": {"type": _count_or_share, "help": "raw text: least documents for a word, or share"},
    "max_df": {"type": _count_or_share, "help": "raw text: most documents for a word, or share"},
    "max_features": {"type": int, "help": "raw text: keep this many of the commonest words"},
    "feature_dim": {"help": "a cube in netCDF or zarr: the dimension that gives the columns"},
}
