"""Documents in a field of JSON records. pyarrow parses them; `json` explains what it refuses."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from dnmf._formats.places import Place
from dnmf._formats.readers import kept, text
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Batch, LineError, Load, Part
from dnmf._formats.readers.notes import some
from dnmf._kernels.jit import kernel
from dnmf._types import Array

SUFFIXES = (".jsonl", ".ndjson", ".json")
DEEPEST = 500

_QUOTE, _ESCAPE, _OPENS, _CLOSES = b'"\\{}'
_ARRAY = re.compile(rb"(\xef\xbb\xbf)?\s*\[\s*\{")  # how an array of records begins
_CURLY = 0x20  # the bit that makes a square bracket curly


def is_record(line: str) -> bool:
    """Whether a line starts as a JSON object does."""
    return bool(re.match(r'\s*\{\s*"(?:[^"\\]|\\.)*"\s*:', line))


def first_record(place: Place, encoding: str | None) -> dict[str, Any]:
    """Empty if it cannot be had at a glance."""
    try:
        record = json.loads(text.first_lines(place, encoding, 1)[0])
    except (json.JSONDecodeError, RecursionError, IndexError):
        return {}
    return record if isinstance(record, dict) else {}


@dataclass(frozen=True)
class Fields:
    """Which fields of a record hold the document, its label and what is kept beside it."""

    text: str
    label: str | None = None
    keep: tuple[str, ...] = ()

    def parts(self, place: Place, encoding: str | None) -> list[Part]:
        """A small file is not opened here, since there may be very many."""
        if (size := place.size()) > documents.BLOCK_BYTES and not _is_array(place, encoding):
            return documents.file_parts(place, encoding, self.parse)
        return [Part(partial(self._loads, place, encoding), place, size)]

    def _loads(self, place: Place, encoding: str | None) -> Iterable[Load]:
        with closing(text.raw_blocks(place, encoding, documents.BLOCK_BYTES)) as blocks:
            if not _ARRAY.match(first := next(blocks, b"")):
                yield from documents.of_blocks(chain([first] * bool(first), blocks), self.parse)
                return
        yield from self._array(place, encoding)

    def parse(self, block: bytes) -> Batch:
        lines = documents.lines_of(block)
        offsets = documents.buffers(lines)[1]
        _check_depth(block, offsets)
        filled = _where(pc.invert(pc.utf8_is_space(lines)))

        def records(numbers: Iterable[int]) -> Iterator[tuple[int, Any]]:
            return ((int(i), _record(block[offsets[i] : offsets[i + 1]], i)) for i in numbers)

        table = self._table(block, next(records(filled))[1]) if len(filled) else None
        if table is None or len(table) != len(filled) or table[self.text].null_count == len(table):
            batch = self.batch(records(filled))
        else:
            labels = None if self.label is None else table[self.label].to_pylist()
            columns = [table[name].combine_chunks() for name in self.keep]
            batch = Batch(documents.strings(table[self.text]), labels, 0, {}, columns, kept.DATES)
            nulls = filled[_where(batch.texts.is_null())]
            lacking = next((i for i, record in records(nulls) if self.text not in record), None)
            if lacking is not None:
                batch.doubts[self._lacking] = lacking
        batch.lines = len(lines)
        return batch

    def _table(self, block: bytes, first: Any) -> pa.Table | None:
        """None for anything unusual."""
        types = {self.text: pa.large_string()}
        if self.label is not None:
            is_number = isinstance(first, dict) and isinstance(first.get(self.label), int)
            types.setdefault(self.label, pa.int64() if is_number else pa.large_string())
        usual = {str: pa.large_string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
        for name in self.keep:
            if not isinstance(first, dict) or name not in first:
                return None
            types.setdefault(name, usual.get(type(first[name]), pa.null()))
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                pyarrow.json.ParseOptions(pa.schema(types), unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)  # an escape may spell half of a surrogate pair
        except pa.ArrowInvalid:
            return None
        return None if self.label is not None and table[self.label].null_count else table

    def batch(self, records: Iterable[tuple[int, Any]]) -> Batch:
        """From records that are parsed already, each with its number."""
        texts, labels, lacking, beside = [], [], [], []
        for number, record in records:
            if not isinstance(record, Mapping):
                raise LineError(number, self._no_text({}))
            if self.text not in record:
                lacking.append((number, record))
            elif not _is_document(record[self.text]):
                raise LineError(number, f"holds neither text nor null in {self.text!r}.")
            if self.label is not None and self.label not in record:
                raise LineError(
                    number,
                    f"has no {self.label!r}. Set `label_column`; its fields: {some(list(record))}.",
                )
            texts.append(record.get(self.text))
            labels.append(record.get(self.label))
            beside.append([record.get(name) for name in self.keep])
        if lacking and len(lacking) == len(texts):
            raise LineError(lacking[0][0], self._no_text(lacking[0][1]))
        batch = Batch(documents.strings(texts), None if self.label is None else labels, len(texts))
        columns = ([row[i] for row in beside] for i in range(len(self.keep)))
        batch.kept, batch.guesses = list(map(kept.from_python, columns, self.keep)), kept.DATES
        if lacking:
            batch.doubts[self._lacking] = lacking[0][0]
        return batch

    @property
    def _lacking(self) -> str:
        return f"has no field {self.text!r}. Such records are read as empty documents."

    def _no_text(self, record: Mapping[str, Any]) -> str:
        fields = ", ".join(map(repr, list(record)[:30])) or "none"
        return f"has no text in {self.text!r}. Set `field`; its fields: {fields}."

    def _array(self, place: Place, encoding: str | None) -> list[Load]:
        """One JSON array of records, which must be parsed whole."""
        whole = bytearray()
        for _, block in text.blocks(place, encoding, documents.BLOCK_BYTES):
            whole += block
            if len(whole) > text.LONGEST_LINE:
                raise ValueError(
                    f"It is one JSON array, beyond the limit of {text.LONGEST_LINE // 10**6} MB "
                    "for those. Write it as JSON Lines, with a record in each line."
                )
        _check_depth(bytes(whole), np.array([0, len(whole)]))
        try:
            return [partial(self.batch, list(enumerate(json.loads(whole))))]
        except json.JSONDecodeError as error:
            raise ValueError(f"Line {error.lineno} is not JSON ({error.msg}).") from None


def _is_array(place: Place, encoding: str | None) -> bool:
    return bool(_ARRAY.match("".join(text.first_lines(place, encoding, 2)).encode()))


def _is_document(value: Any) -> bool:
    is_tokens = documents.is_list(value) and all(isinstance(each, str) for each in value)
    return is_tokens or isinstance(value, str | None)


def _where(marks: pa.Array) -> Any:
    return documents.integers(pc.indices_nonzero(marks))


def _record(line: bytes, number: int) -> Any:
    try:
        return json.loads(line.decode())
    except json.JSONDecodeError as error:
        raise LineError(
            int(number), f"is not JSON ({error.msg}). Each line must be one whole object."
        ) from None


def _check_depth(block: bytes, offsets: Array) -> None:
    if (line := _first_too_deep(np.frombuffer(block, np.uint8), offsets)) >= 0:
        raise LineError(line, f"nests beyond the limit of {DEEPEST} levels. Flatten the record.")


@kernel
def _first_too_deep(block: Array, offsets: Array) -> int:
    for number in range(len(offsets) - 1):
        line, brackets = block[offsets[number] : offsets[number + 1]], 0
        for at in range(len(line)):
            brackets += line[at] | _CURLY == _OPENS
        at, depth, quoted = 0, 0, False
        while brackets > DEEPEST and at < len(line):  # few lines need this close look
            quoted ^= line[at] == _QUOTE
            if not quoted:
                depth += int(line[at] | _CURLY == _OPENS) - int(line[at] | _CURLY == _CLOSES)
            if depth > DEEPEST:
                return number
            at += 2 if line[at] == _ESCAPE else 1
    return -1
