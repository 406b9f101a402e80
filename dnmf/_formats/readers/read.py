"""`dnmf.read`: tell the format, and hand over to its reader."""

import dataclasses
import logging
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dnmf._compact import changed
from dnmf._errors import EmptyError
from dnmf._formats import weighted
from dnmf._formats.matrix import Features, Matrix, Purpose, stacked, transposed
from dnmf._formats.places import Place
from dnmf._formats.readers import (
    annotated,
    arrays,
    coordinates,
    cubes,
    detect,
    joined,
    kept,
    notes,
    objects,
    single_cell,
    svmlight,
    text,
)
from dnmf._formats.readers.corpus import documents, json_lines, preparation
from dnmf._formats.readers.corpus.corpus import Corpus
from dnmf._formats.readers.corpus.documents import Part
from dnmf._formats.readers.detect import shards as shards
from dnmf._formats.readers.keywords import check, checked, keywords
from dnmf._formats.readers.notes import blaming
from dnmf._formats.readers.tables import (
    arrow,
    delimited,
    dialects,
    parquet,
    prose,
    roles,
    triplets,
    wide,
    workbook,
)
from dnmf._formats.readers.tables.table import Table
from dnmf._formats.row_table import FILE
from dnmf._formats.traced import traced
from dnmf._storage import listing

logger = logging.getLogger("dnmf")

_READERS: dict[str, Callable[..., Matrix]] = {
    "zarr": annotated.read_zarr,
    "h5ad": annotated.read_h5ad,
    "10x": single_cell.read_10x,
    "loom": single_cell.read_loom,
    "mtx": coordinates.read_matrix_market,
    "docword": coordinates.read_docword,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
}
_OF_CELLS = ("h5ad", "10x", "loom")
TABLES: dict[str, Callable[..., Table]] = {
    **dict.fromkeys(("csv", *dialects.NAMES), delimited.open_file),
    "xlsx": workbook.open_file,
    "parquet": parquet.Parquet,
    "arrow": arrow.ArrowFile,
}
# Any table may hold these, with an entry in each row.
_LONG: dict[Any, Callable[..., Matrix]] = {"triplets": triplets.read, "edges": triplets.read_edges}
FORMATS = (*_READERS, *TABLES, *_LONG, "svmlight", "text", "jsonl")

_FIELDS = ("field", "label_column", "keep")
_ONLY_FOR_TABLES = {"delimiter", "decimal", "header", "labels", "missing", "skip_rows"}


def read(
    source: Any,
    *,
    format: str | None = None,
    transpose: bool = False,
    storage_options: dict[str, Any] | None = None,
    **options: Any,
) -> Matrix:
    """Open a matrix with its labels. Binary formats are read lazily; text is parsed once, now.

    The words of a corpus are counted by the current Dask client's workers, which keep the counts,
    or else on all cores. Once those workers are gone, the text is counted again when it is needed.

    Args:
        source: A path, URL or glob of shards; a table of pandas, Dask, polars or Arrow; any
            sequence or Dask Bag of documents, as strings or as lists of tokens; an `AnnData` or
            `xarray.DataArray`; or an open zarr, HDF5 or netCDF array.
        format: "zarr", "h5ad", "10x", "loom", "mtx", "docword", "npy", "npz", "mat", "csv", "gct",
            "geo", "featurecounts", "xlsx", "parquet", "arrow", "triplets", "edges", "svmlight",
            "text" or "jsonl". By default it is told from the name and the first lines.
        transpose: Swap rows and columns, where the source has its samples in columns.
        storage_options: For fsspec, such as a bucket's endpoint and keys. Never logged or stored.
        **options: The format's own, such as `field="body"`, `clean=True` or `layer="raw"`.
            `keep=["date"]` carries columns of a table or of `obs` beside the rows. A cube takes
            `feature_dim`, and `key` if its file holds several. See docs/reference/formats.md.

    Raises:
        ValueError: If the source is missing, damaged or ambiguous, naming the place and remedy.
    """
    options |= {"format": format, "transpose": transpose, "storage_options": storage_options}
    return Reader().of(source, **options).reported()


def is_readable(source: Any) -> bool:
    if objects.matrix_reader(source) or objects.table_reader(source):
        return True
    if objects.annotated_parts(source):
        return True
    is_text = objects.as_table(source) is not None or objects.is_documents(source)
    return isinstance(source, str | os.PathLike) or is_text


@dataclass(frozen=True)
class Found:
    matrix: Matrix
    summary: str
    doubts: list[str]

    def reported(self) -> Matrix:
        logger.info("%s", self.summary)
        for doubt in self.doubts:
            warnings.warn(doubt, stacklevel=3)
        return self.matrix


@dataclass(frozen=True)
class Reader:
    """What the matrix is wanted for."""

    model: Features | None = None
    purpose: Purpose = "transform"
    keep_missing: bool = False  # whether a table's gaps are NaN, unless `missing` says otherwise
    weighting: str | None = None  # the option of that name, which any input takes
    usual: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # defaults for raw text
    is_for_fit: bool = False  # if so, the fit learns the weighting, in one read with any batches
    batch: str | None = None  # a column to keep as well, since it tells the batches

    def of(
        self,
        source: Any,
        *,
        format: str | None = None,
        transpose: bool = False,
        storage_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> Found:
        if format is not None and format not in FORMATS:
            raise ValueError(
                f"format must be one of {', '.join(map(repr, FORMATS))}; not {format!r}."
            )
        for name in options.keys() & {"stop_words", "vocabulary"}:
            if isinstance(options[name], str) and "://" in options[name]:
                options[name] = Place.of(options[name], storage_options)
        options = {
            k: v for k, v in options.items() if v is not None or k not in (*_FIELDS, "feature_dim")
        }
        if transpose and "feature_dim" in options:
            raise ValueError(
                "`feature_dim` already says what a cube's columns are. Drop `transpose`."
            )
        weighted.check_name(weighting := options.pop("weighting", self.weighting))
        reader = replace(self, model=None if transpose else self.model, weighting=weighting)
        with notes.collected() as heard, listing.in_one_look():
            if isinstance(source, str | os.PathLike | Place) or not is_readable(source):
                place = Place.of(source, storage_options)
                places = shards(place, "field" in options or format in _LONG, format == "text")
                with blaming(place):
                    matrix, kind = reader._shards(places, format, options)
                name = f"{place} ({len(places):,} files)" if len(places) > 1 else str(place)
            else:
                name = type(source).__name__
                matrix, kind = reader._object(source, format, options)
        if transpose:  # columns that were kept unasked belong to the rows that are now columns
            origin, matrix = traced(matrix)._origin, weighted.unweighted(matrix)
            matrix = transposed(matrix if options.get("keep") else changed(matrix, _kept=None))
            matrix = traced(matrix, layer=origin["layer"]) if "layer" in origin else matrix
        if weighting and self._learns(weighting, heard):
            matrix = weighted.learnt(matrix, weighting)
        if isinstance(source, str | os.PathLike | Place):
            matrix = traced(matrix, input=place.name)
        if heard.row_key and matrix._rows and not transpose:
            matrix = traced(matrix, rows=heard.row_key)
        shape = " x ".join(f"{side:,}" for side in matrix.data.shape) + ", transposed" * transpose
        summary = "; ".join([f"Read {name} as {kind}: {shape}", *heard.facts])
        return Found(matrix, f"{summary}.", list(heard.doubts))

    def _learns(self, weighting: str, heard: notes.Notes) -> bool:
        """Whether a weighting is to be learnt from this input, rather than taken from the model."""
        if not self.model or not (self.model.weighting or self.model.text):
            return not self.is_for_fit
        own = self.model.weighting.name if self.model.weighting else None
        if self.purpose != "init" and own != weighting and (own or weighting == "balanced"):
            doubt = f"The model's weighting applies, and not {weighting!r}. Leave it out."
            heard.doubts[doubt] = None
        return False

    @property
    def _batch(self) -> str | None:
        known = self.model.batches if self.model else None
        return self.batch or (known.column if known else None)

    def _beside(self, options: dict[str, Any]) -> list[str]:
        """Return the columns to keep where they are: the batch's, and by default a model's."""
        usual = self.model.kept if self.model and options.get("keep") is None else ()
        return [*usual, *filter(None, [self._batch])]

    def _keeping(self, options: dict[str, Any], has: Callable[[str], bool]) -> dict[str, Any]:
        """Return the options with those columns in `keep`."""
        names = kept.names_in(options.get("keep"))
        more = [
            name for name in dict.fromkeys(self._beside(options)) if name not in names and has(name)
        ]
        return options | {"keep": names + more} if more else options

    def _cells(self, parts: dict[str, Matrix], are_batches: bool = False) -> Matrix:
        is_weighted = self.weighting not in (None, "counts")
        return joined.cells(parts, are_batches or is_weighted or self._batch == FILE)

    def _layered(self, read: Callable[..., Matrix], source: Any, **options: Any) -> Matrix:
        """Call a reader, with the model's layer unless the options name another."""
        usual, takes = self.model and self.model.layer, keywords(read)
        if "keep" in takes and (beside := self._beside(options)):
            needed = None if self.batch == FILE else self.batch
            options["keep"] = kept.Wanted(options.get("keep"), needed, beside)
        if "layer" not in takes:
            return read(source, **options)
        if usual and "layer" not in options:
            with suppress(notes.NoLayerError):
                return traced(read(source, layer=usual, **options), layer=usual)
        matrix = traced(read(source, **options))
        # With no layer named, a converted matrix tells which one it was made from.
        layer = options.get("layer") or matrix._origin.get("layer")
        return traced(matrix, layer=layer)

    @property
    def _remembered(self) -> dict[str, Any]:
        return (self.model and self.model.text) or {}

    def _object(
        self, source: Any, format: str | None, options: dict[str, Any]
    ) -> tuple[Matrix, str]:
        kind = type(source).__name__
        if (column := objects.as_table(source)) is not None:
            check(options, preparation.OPTIONS, kind)
            source, options = column, options | {"field": "text"}
        opener = objects.table_reader(source)
        if format is not None and not (opener and format in _LONG):
            raise ValueError("`format` is for paths. Leave it out for an object in memory.")
        if opener is not None:
            return self._tables([opener(source)], format, options, kind, ())
        if (reader := objects.matrix_reader(source)) is not None:
            return self._layered(reader, source, **checked(options, reader, kind)), "a matrix"
        if named := objects.annotated_parts(source):
            own = checked(options, read := annotated.read_anndata, "AnnData")
            named = {name: each for name, each in named.items() if each.n_obs} or named
            matrices = {name: self._layered(read, each, **own) for name, each in named.items()}
            return self._cells(matrices, are_batches=True), "cells"
        check(options, (*_FIELDS, *preparation.OPTIONS), kind)
        first = source[0] if isinstance(source, list | tuple) else None
        if isinstance(first, Mapping) and (usual := self._usual(first.__contains__).get("keep")):
            options = {"keep": usual} | options
        if isinstance(first, Mapping):
            options = self._keeping(options, first.__contains__)
        fields = json_lines.Fields(
            options.get("field", self._remembered.get("field", "text")),
            options.get("label_column"),
            keep := kept.checked(kept.names_in(options.get("keep"))),
        )
        parts = objects.document_parts(source, fields, any(name in options for name in _FIELDS))
        return self._corpus(parts, options, keep), "documents"

    def _shards(
        self, places: list[Place], format: str | None, options: dict[str, Any]
    ) -> tuple[Matrix, str]:
        """An update skips an empty input. So that error stands only if each file is truly empty."""
        try:
            return self._files(places, format, options)
        except EmptyError as error:
            if self.model and all(self._is_empty(place, format, options) for place in places):
                raise
            raise notes.FileError(str(error)) from None

    def _is_empty(self, place: Place, format: str | None, options: dict[str, Any]) -> bool:
        """A CSV file may have one line, but only the model's header: no row, and no error page."""
        if place.is_file() and self._format(place, format, options) == "csv":
            lines = text.first_lines(place, options.get("encoding"), 2)
            field = options.get("field", self._remembered.get("field", "text"))
            names = [field] if self._remembered else self.model and self.model.names
            cells = {cell.strip('"\ufeff \r\n') for cell in re.split("[,;|\t]", "".join(lines))}
            return not lines or (len(lines) == 1 and not cells.isdisjoint(names or ()))
        with suppress(EmptyError):
            self._files([place], format, options)
            return False
        return True

    def _files(
        self, places: list[Place], format: str | None, options: dict[str, Any]
    ) -> tuple[Matrix, str]:
        if "feature_dim" in options or (format is None and cubes.is_netcdf(places[0])):
            return self._cube(places, format, options), "a cube"
        with blaming(places[0]):
            kind = self._format(places[0], format, options)
        if kind in _LONG:  # its own lines say so
            format, kind = kind, "csv"
        usual = self._remembered.get("encoding")
        if usual and kind in ("text", "jsonl", "csv") and text.lacks_utf8(places[0]):
            options = {"encoding": usual} | options
        if kind in _READERS:
            matrices, reader = {}, _READERS[kind]
            for place in places:
                with blaming(place):
                    matrices[str(place)] = self._layered(
                        reader, place, **checked(options, reader, kind)
                    )
            if len(places) == 1 and not (kind in _OF_CELLS and self._batch == FILE):
                return matrices[str(places[0])], kind
            return (self._cells if kind in _OF_CELLS else joined.shards)(matrices), kind
        if kind == "svmlight":
            return svmlight.read(places, **checked(options, svmlight.read, kind)), kind
        if kind in ("text", "jsonl"):
            return self._lines(places, kind, options)
        own = keywords(TABLES[kind])
        opening = {name: options[name] for name in own if name in options}
        if "header" in own and "field" in options and not str(options["field"]).isdecimal():
            opening.setdefault("header", True)
        if kind == "arrow":
            places = list(filter(arrow.has_rows, places)) or places
        tables: list[Table] = [parquet.Parquet(places)] if kind == "parquet" else []
        for place in () if tables else places:
            with blaming(place):
                tables.append(TABLES[kind](place, **opening))
        matrix, use = self._tables(tables, format, options, kind, own)
        return matrix, f"{use} in {kind}"

    def _cube(self, places: list[Place], format: str | None, options: dict[str, Any]) -> Matrix:
        if format is not None or len(places) > 1:
            raise ValueError("A cube is one netCDF file or zarr group. Name it, with no `format`.")
        detect.check_cube(places[0])
        cube = cubes.open_file(places[0], **checked(options, cubes.open_file, "cube"))
        return self._object(cube, None, {"feature_dim": options["feature_dim"]})[0]

    def _format(self, place: Place, format: str | None, options: dict[str, Any]) -> str:
        encoding = options.get("encoding")
        if format in _LONG or ("field" in options and format in (None, "text")):
            if not place.is_file():
                raise ValueError("It is a folder. Name its tables with a pattern, as in 'x/*.csv'.")
            kind = detect.holder_of(place, encoding)
            if format in _LONG and kind == "jsonl":
                raise ValueError(f"format={format!r} is for a table, such as CSV; not JSON.")
            return kind
        if format == "text" and place.is_file() and detect.by_suffix(place) == "jsonl":
            return "jsonl"
        if (
            format in dialects.NAMES
            and dialects.name_of(text.first_lines(place, encoding, 2)) != format
        ):
            raise ValueError(f"It does not start as a {format} file does. Try format='csv'.")
        try:
            kind = format or detect.format_of(place, encoding)
        except detect.UnsureError:
            if _ONLY_FOR_TABLES.isdisjoint(options) and not self._remembered.get("lines"):
                raise
            kind = "text"
        says_table = format is None and not _ONLY_FOR_TABLES.isdisjoint(options) and place.is_file()
        return "csv" if kind == "text" and says_table else kind

    def _lines(self, places: list[Place], kind: str, options: dict[str, Any]) -> tuple[Matrix, str]:
        fields = _FIELDS if kind == "jsonl" else ()
        check(options, (*fields, *preparation.OPTIONS, "encoding"), kind)
        encoding, parts, keep = options.get("encoding"), [], tuple[str, ...]()
        if "field" not in options and len({detect.by_suffix(p) == "jsonl" for p in places}) > 1:
            raise ValueError("Only some of these files are JSON Lines. Narrow the pattern.")
        if kind == "jsonl":
            with blaming(places[0]):
                first = json_lines.first_record(places[0], encoding)
            options = self._keeping(self._usual(first.__contains__) | options, first.__contains__)
            keep = kept.checked(kept.names_in(options.get("keep")))
            record = json_lines.Fields(
                options.get("field", "text"), options.get("label_column"), keep
            )
            notes.say(f"text from {record.text!r}")
            if record.label is not None:
                notes.say(f"rows named by {record.label!r}")
            left = [name for name in first if name not in (record.text, record.label, *keep)]
            for fate, names in (("kept", keep), ("left out", left)):
                if names:
                    notes.say(f"{fate} {notes.some(names)}")
        for place in places:
            with blaming(place):
                if kind == "jsonl":
                    parts += record.parts(place, encoding)
                elif place.is_file():
                    parts += documents.file_parts(place, encoding, documents.parse_lines)
                else:
                    parts += documents.folder_parts(place, encoding)
        unit = "record" if kind == "jsonl" else "line" if places[0].is_file() else "file"
        matrix = self._corpus(parts, options, keep, lines=unit == "line")
        return matrix, f"text, a document in each {unit}"

    def _tables(
        self,
        tables: list[Table],
        format: str | None,
        options: dict[str, Any],
        kind: str,
        own: Sequence[str],
    ) -> tuple[Matrix, str]:
        """`own` are the options that have served to open the tables."""

        def has(name: str) -> bool:
            return tables[0].find(name) is not None

        asked, is_long = options, format in _LONG
        options = options if is_long else self._keeping(options, has)
        field = None if is_long else options.get("field", self._usual_field(tables[0], options))
        if field is not None:
            check(options, (*own, *_FIELDS, *preparation.OPTIONS), f"a corpus in {kind}")
            options = self._keeping(self._usual(has) | asked | {"field": field}, has)
            parts, chosen = [], []
            for table in tables:
                with blaming(table.place):
                    beside = options.get("label_column"), options.get("keep")
                    chosen.append(prose.selection(table, field, *beside))
                    parts += table.parts(chosen[-1])
            keep = kept.checked(tables[0].names[i] for i in chosen[0].kept)
            may_count = chosen[0].label == tables[0].numbering and "label_column" not in options
            return self._corpus(parts, options, keep, may_count_rows=may_count), "a corpus"
        reader = _LONG.get(format, wide.read)
        check(options, (*own, *keywords(reader), *["field"] * (not is_long)), kind)
        given = {name: value for name, value in options.items() if name not in own}
        if self.keep_missing:
            given.setdefault("missing", float("nan"))
        if is_long:
            return reader(tables, **given), str(format)
        known, matrices = set((self.model and self.model.names) or ()), {}
        for table in tables:
            with blaming(table.place):
                matrices[str(table.place)] = matrix = wide.read(table, known, **given)
        return (stacked(matrices) if len(tables) > 1 else matrix), "a table"

    def _usual_field(self, table: Table, options: dict[str, Any]) -> Any:
        """The column of text, where something else shows that the table is a corpus."""
        asked = (
            self._remembered or self.weighting or not options.keys().isdisjoint(preparation.OPTIONS)
        )
        if not asked and roles.has_values(table, options.get("keep")):
            return None
        for name in (self._remembered.get("field", "text"), "text"):
            if (column := table.find(name)) is not None and table.may_be_text(column):
                return name
        lists = roles.token_lists(table)
        return table.names[lists[0]] if len(lists) == 1 else None

    def _usual(self, has: Callable[[str], bool]) -> dict[str, Any]:
        """Return the options with which the model's text was read, for columns that are there."""
        known = self._remembered
        usual = {name: known[name] for name in _FIELDS[:2] if name in known and has(known[name])}
        return usual | (
            {"keep": keep} if (keep := list(filter(has, known.get("keep", ())))) else {}
        )

    def _corpus(
        self,
        parts: list[Part],
        options: dict[str, Any],
        keep: tuple[str, ...],
        lines: bool = False,
        may_count_rows: bool = False,
    ) -> Matrix:
        options = {**self.usual, **options}
        if self.weighting:  # TF-IDF comes with the counting, and any other weighting after it
            options = options | {"weighting": "tfidf" if self.weighting == "tfidf" else "counts"}
        given = preparation.checked({k: v for k, v in options.items() if k in preparation.OPTIONS})
        named = (k for k in (*_FIELDS[:2], "encoding") if options.get(k) is not None)
        origin = {k: str(options[k]) for k in named} | {"lines": lines}
        return Corpus(parts, given, origin, keep, may_count_rows).matrix(self.model, self.purpose)
