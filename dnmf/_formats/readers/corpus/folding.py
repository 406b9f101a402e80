"""Making the different spellings of a word alike, before a text is split into words.

`splitting` is the version of the rules, as in `Preparation`.
"""

import sys
import unicodedata
from functools import cache
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats.readers.corpus.documents import buffers, character, encoded, taken
from dnmf._kernels.jit import kernel
from dnmf._types import Array

# The soft hyphen, Arabic's tatweel and the word joiners only tell how a word is to be printed.
_INVISIBLE = "\u00ad\u0640\u2060\ufeff"
# The ranges that have ligatures, and the wide, narrow, bold and positional forms of letters.
_FORMS = range(0xB5, 0xB6), range(0x132, 0x1F4), range(0xFB00, 0xFFA0), range(0x1D400, 0x1D800)


def folded(text: str, splitting: int = 2) -> str:
    """Return the text in lower case, with one form for each letter.

    An accent may be a character of its own, as macOS writes it. NFC joins it to its letter.
    """
    plain = text.translate(_plain_forms()) if splitting > 1 else text
    return unicodedata.normalize("NFC", plain.lower())


@cache
def _plain_forms() -> dict[int, str]:
    """Return what `str.translate` needs to replace the typographic forms of letters and digits.

    Applied to all characters, NFKC would also make "Acme™" the word "acmetm".
    """
    letters = (c for c in map(chr, chain(*_FORMS)) if c.isalnum())
    forms = {c: plain for c in letters if (plain := unicodedata.normalize("NFKC", c)) != c}
    # In lower case, Turkish İ would be an i with a second dot.
    return str.maketrans(forms | dict.fromkeys(_INVISIBLE, "") | {"İ": "i"})


@cache
def _changed_by_folding() -> Array:
    """Mark each character beyond ASCII that `folded` may change, alone or with its neighbour."""
    marked = np.ones(sys.maxunicode + 1, np.uint8)
    for point in chain(range(0x1100), range(0x1200, 0xD800), range(0x1F300, 0x1FB00)):
        c = chr(point)
        marked[point] = point > 0x7F and (folded(c) != c or unicodedata.category(c)[0] == "M")
    return marked


def folded_all(texts: pa.Array, splitting: int) -> pa.Array:
    """Fold each of the texts. Only those that need it go through Python."""
    if pc.string_is_ascii(texts).false_count:
        hard = np.flatnonzero(_holding(*buffers(texts), _changed_by_folding()))
        if len(hard):
            places = np.arange(len(texts))
            places[hard] = np.arange(len(texts), len(texts) + len(hard))
            lower = encoded(folded(text, splitting) for text in taken(texts, hard).to_pylist())
            texts = taken(pa.concat_arrays([texts, lower]), places)
    return pc.ascii_lower(texts)


@kernel
def _holding(data: Array, offsets: Array, marked: Array) -> Array:
    """Return which documents hold one of the marked characters."""
    found = np.zeros(len(offsets) - 1, np.uint8)
    for document in range(len(found)):
        at = offsets[document]
        while at < offsets[document + 1] and not found[document]:
            point, at = character(data, at)
            found[document] = marked[np.uint64(point)]
    return found
