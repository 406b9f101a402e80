"""What a column's name suggests. Each pattern is matched against the name's `words`."""

import re
from typing import Any

_ID = r"(.* )?id|(user|item|movie|doc|word|node|sample|cell|gene|row)id|entrez.*|unnamed: 0"
_ROW = r"user|row|source|src|from( node|node)?|i|doc|document|(node|id) ?[1a]"
_COLUMN = r"item|movie|col|column|target|dst|to( node|node)?|j|word|term|feature|(node|id) ?[2b]"

ID = re.compile(_ID)
INDEX = re.compile(rf"{_ID}|index|row|row ?names?|name|label|sample|gene|cell|barcode|doc|document")
CORNER = re.compile(r"(.* )?symbol|.* name|probe|probeset|otu|taxon|id ref")
ROW, COLUMN = (re.compile(rf"({side})( ?id)?") for side in (_ROW, _COLUMN))
KEY = re.compile(rf"{_ID}|{_ROW}|{_COLUMN}|gene|cell|sample")
TOTAL = re.compile(r"(grand |row ?)?(totals?|sums?|summe|gesamt|all):?")
TIME = re.compile(r"(.* )?(year|date|time|timestamp)")
CLASS = re.compile(r"label|class|target")
TEXT = re.compile(r"(.* )?(text|body|content|abstract|document|review|message|sentence|tweet)s?")
CHROMOSOME = re.compile(r"chr|chrom|chromosome|seqnames?")
LOCUS = re.compile(rf"{CHROMOSOME.pattern}|start|end|strand|length|width")

_BREAK = re.compile(r"[ ._-]+|(?<=[a-z])(?=I[dD]$)")


def words(name: Any) -> str:
    """`userId`, `user_id` and `User ID` are all "user id"."""
    return _BREAK.sub(" ", str(name).strip()).lower()
