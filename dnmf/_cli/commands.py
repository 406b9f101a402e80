"""One function for each command. Each returns its answer twice: for `--json`, and as text."""

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import dnmf
from dnmf._cli import docstrings, outputs
from dnmf._cli.arguments import CONSENSUS_OPTIONS, FIT_OPTIONS, RANK_OPTIONS, UPDATE_OPTIONS
from dnmf._cli.clusters import placed
from dnmf._cli.reading import read_input
from dnmf._engine.stream import stream
from dnmf._fit.result import Result, features_of, loadings_of
from dnmf._fit.saving import save_loadings
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.stored import converted, exported, store
from dnmf._methods import starts
from dnmf._settings import Settings

Answer = tuple[dict[str, Any], str]


def _given(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def _model(options: Namespace, name: str = "model") -> Result:
    return dnmf.load(getattr(options, name), storage_options=options.storage_options)


def _placed(options: Namespace) -> Any:
    return placed(options.scheduler, options.workers, options.memory_limit)


def _summary(result: Result) -> Answer:
    m, (r, n) = result._W.shape[0], result.H.shape
    names = ("relative_error", "objective", "n_iter", "converged", "stop_reason", "repairs")
    facts = {"shape": [m, n], "r": r, **{name: getattr(result, name) for name in names}}
    facts |= {} if result.stability is None else {"stability": result.stability.tolist()}
    return facts, (
        f"{m:,} x {n:,} at r={r}: relative error {result.relative_error:.5g} after "
        f"{result.n_iter} passes, {'converged' if result.converged else 'stopped'} by "
        f"{result.stop_reason}"
    )


def _topics(result: Result, count: int) -> Answer:
    facts, line = _summary(result)
    features = result.top_features(count)
    rows = [f"{k:>4}  {', '.join(map(_printable, names))}" for k, names in enumerate(features)]
    return {**facts, "top_features": features}, "\n".join([line, *rows])


def _printable(label: object) -> str:
    """A label must not steer the terminal."""
    return str(label) if str(label).isprintable() else repr(label)


def _fitted(options: Namespace, names: Any, learn: Callable[..., Result]) -> Answer:
    """Run one of the functions that save a model, with the flags that were given."""
    output, given = outputs.checked(options, "model"), _given(options, names)
    # Text may take an hour to parse, so a wrong flag must show before that.
    plain = given.keys() & Settings.__dataclass_fields__.keys() - {"weights", "fixed"}
    Settings(getattr(options, "rank", 1), **{name: given[name] for name in plain})
    given.setdefault("progress", False if options.quiet else None)
    with _placed(options) as limit:
        where = {"output": options.output, "storage_options": options.storage_options}
        facts, line = _summary(learn(**given | _weights(options), **where, memory_limit=limit))
    return {"output": str(output), **facts}, f"{line}\nSaved to {output}"


def _matrix(options: Namespace, name: str) -> Matrix:
    return dnmf.read(outputs.place_of(options, name))


def _weights(options: Namespace) -> dict[str, Any]:
    return {"weights": _matrix(options, "weights") if "weights" in options else None}


def fit(options: Namespace) -> Answer:
    earlier: dict[str, Any] = {}
    if getattr(options, "init", "auto") not in starts.NAMES:
        if not outputs.place_of(options, "init").exists():
            raise ValueError(f"--init is {', '.join(starts.NAMES)} or a model; not {options.init}.")
        earlier["init"] = _model(options, "init")
    if "fixed" in options:
        is_model = (store.manifest(outputs.place_of(options, "fixed")) or {}).get("kind") == "model"
        earlier["fixed"] = (_model if is_model else _matrix)(options, "fixed")
    like = next((features_of(each) for each in earlier.values() if isinstance(each, Result)), None)

    def learn(**given: Any) -> Result:
        return dnmf.fit(read_input(options, like, "init"), options.rank, **given | earlier)

    return _fitted(options, FIT_OPTIONS, learn)


def consensus(options: Namespace) -> Answer:
    def learn(**given: Any) -> Result:
        return dnmf.consensus(read_input(options), options.rank, **given)

    return _fitted(options, CONSENSUS_OPTIONS, learn)


def update(options: Namespace) -> Answer:
    def learn(**given: Any) -> Result:
        model = _model(options)
        options.mask = model.settings.get("mask")  # for the reader
        return model.update(read_input(options, features_of(model), "update"), **given)

    return _fitted(options, UPDATE_OPTIONS, learn)


def transform(options: Namespace) -> Answer:
    table = exported.format_of(Place.of(options.output))
    if not table and options.output.lower().endswith(
        (".tsv", ".txt", ".gz", ".npy", ".npz", ".h5ad")
    ):
        raise ValueError("The output is a .csv or .parquet file, or a zarr folder. Name it so.")
    output, model = outputs.checked(options, None if table else "matrix"), _model(options)
    with _placed(options) as limit:
        options.mask = model.settings.get("mask")  # for the reader
        rows = read_input(options, features_of(model))
        W = loadings_of(model, rows, _weights(options)["weights"], None, limit)
        if table:
            exported.write(output, stream(W.plain()), rows.row_names, len(model.H), "row")
        else:
            save_loadings(W, rows.row_names, model.H.dtype, output)
    return _wrote(output, W)


def convert(options: Namespace) -> Answer:
    output = outputs.checked(options, "matrix")
    if options.memory_limit and not options.workers:
        raise ValueError("For convert, --memory-limit needs --workers. It streams in any case.")
    with _placed(options):
        matrix = read_input(options)
        converted.write(output, matrix, stream(matrix.data))
    return _wrote(output, matrix.data)


def _wrote(output: Place, array: Any) -> Answer:
    m, n = map(int, array.shape)
    return {"output": str(output), "shape": [m, n]}, f"Wrote {m:,} x {n:,} to {output}"


def show(options: Namespace) -> Answer:
    return _topics(_model(options), options.top)


def export(options: Namespace) -> Answer:
    W, H = (outputs.checked(options, name=f"{name}.{options.format}") for name in "WH")
    model = _model(options)
    exported.write(W, stream(model.W), model.row_names, len(model.H), "row")
    exported.write(H, stream(model.H.T), model.column_names, len(model.H), "feature")
    return {"W": str(W), "H": str(H)}, f"Wrote {W} and {H}"


def report(options: Namespace) -> Answer:
    from dnmf._cli.report import page

    output, name = outputs.checked(options), Place.of(options.model).name
    html = page(_model(options), name, options.top, options.image_shape)
    output.write_atomically(html.encode())
    return {"output": str(output)}, f"Wrote {output}"


def rank(options: Namespace) -> Answer:
    output = options.output and outputs.checked(options)
    if output:
        kind, draw = os.path.splitext(output.plain_name)[1][1:], dnmf.plot.ranks
        if kind not in ("png", "svg", "pdf"):
            raise ValueError(f"The plot is a .png, .svg or .pdf file; not {output.name}.")
    with _placed(options) as limit:
        found = dnmf.select_rank(
            read_input(options),
            options.ranks,
            **_given(options, RANK_OPTIONS),
            memory_limit=limit,
        )
    if output:
        with output.replacing() as file:
            draw(found).savefig(file, format=kind, dpi=150)
    rows = [f"{r:>4}  {error:.5f}" for r, error in zip(found.ranks, found.errors, strict=True)]
    if found.stability:
        rows = [f"{row:<22}{each:.2f}" for row, each in zip(rows, found.stability, strict=True)]
    rows[found.ranks.index(found.best)] += "  <- best"
    header = "rank  held-out error" + "  stability" * bool(found.stability)
    return asdict(found), "\n".join([header, *rows])


def demo(options: Namespace) -> Answer:
    output = options.output and outputs.checked(options, "model")
    with docstrings.fitted(progress=False if options.quiet else None) as result:
        if output:
            result.save(str(output))
        return _topics(result, 8)
