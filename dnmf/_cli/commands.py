"""One function for each command. Each returns its answer twice: for `--json`, and as text."""

import os
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import dnmf
from dnmf._cli import docstrings, outputs
from dnmf._cli.arguments import FIT_OPTIONS
from dnmf._cli.clusters import placed
from dnmf._cli.reading import read_input
from dnmf._engine.stream import stream
from dnmf._fit import starts
from dnmf._fit.result import Result
from dnmf._fit.settings import Settings
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.stored import converted, exported

Answer = tuple[dict[str, Any], str]


def _given(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def _placed(options: Namespace) -> Any:
    return placed(options.scheduler, options.workers, options.memory_limit)


def _summary(result: Result) -> Answer:
    m, (r, n) = result.W.shape[0], result.H.shape
    names = ("relative_error", "objective", "n_iter", "converged", "stop_reason", "repairs")
    facts = {"shape": [m, n], "r": r, **{name: getattr(result, name) for name in names}}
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


def fit(options: Namespace) -> Answer:
    output, given = outputs.checked(options, "model"), _given(options, FIT_OPTIONS)
    # Text may take an hour to parse, so a wrong flag must show before that.
    plain = given.keys() & Settings.__dataclass_fields__.keys() - {"alpha_H"}
    Settings(options.rank, **{name: given[name] for name in plain})
    if given.get("init", "auto") not in starts.NAMES:
        if not Place.of(given["init"]).exists():
            raise ValueError(f"--init is {', '.join(starts.NAMES)} or a model; not {options.init}.")
        given["init"] = dnmf.load(given["init"])
    given.setdefault("progress", False if options.quiet else None)
    with _placed(options) as limit:
        result = dnmf.fit(read_input(options), options.rank, memory_limit=limit, **given)
        result.save(str(output))
        facts, line = _summary(result)
    return {"output": str(output), **facts}, f"{line}\nSaved to {output}"


def transform(options: Namespace) -> Answer:
    table = exported.format_of(Place.of(options.output))
    if not table and options.output.lower().endswith(
        (".tsv", ".txt", ".gz", ".npy", ".npz", ".h5ad")
    ):
        raise ValueError("The output is a .csv or .parquet file, or a zarr folder. Name it so.")
    output, model = outputs.checked(options, None if table else "matrix"), dnmf.load(options.model)
    with _placed(options) as limit:
        rows = read_input(options)
        W = Matrix(model.transform(rows, memory_limit=limit), rows.row_names)
        if table:
            exported.write(output, stream(W.data), W.row_names, len(model.H), "row")
        else:
            converted.write(output, W, stream(W.data))
    return _wrote(output, W)


def convert(options: Namespace) -> Answer:
    output = outputs.checked(options, "matrix")
    if options.memory_limit and not options.workers:
        raise ValueError("For convert, --memory-limit needs --workers. It streams in any case.")
    with _placed(options):
        matrix = read_input(options)
        converted.write(output, matrix, stream(matrix.data))
    return _wrote(output, matrix)


def _wrote(output: Place, matrix: Matrix) -> Answer:
    m, n = map(int, matrix.data.shape)
    return {"output": str(output), "shape": [m, n]}, f"Wrote {m:,} x {n:,} to {output}"


def show(options: Namespace) -> Answer:
    return _topics(dnmf.load(options.model), options.top)


def export(options: Namespace) -> Answer:
    W, H = (outputs.checked(options, name=f"{name}.{options.format}") for name in "WH")
    model = dnmf.load(options.model)
    exported.write(W, stream(model.W), model.row_names, len(model.H), "row")
    exported.write(H, stream(model.H.T), model.column_names, len(model.H), "feature")
    return {"W": str(W), "H": str(H)}, f"Wrote {W} and {H}"


def report(options: Namespace) -> Answer:
    from dnmf._cli.report import page

    output, name = outputs.checked(options), Place.of(options.model).name
    html = page(dnmf.load(options.model), name, options.top, options.image_shape)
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
            random_state=options.random_state,
            memory_limit=limit,
        )
    if output:
        with output.replacing() as file:
            draw(found).savefig(file, format=kind, dpi=150)
    rows = [
        f"{r:>4}  {error:.5f}{'  <- best' * (r == found.best)}"
        for r, error in zip(found.ranks, found.errors, strict=True)
    ]
    return asdict(found), "\n".join(["rank  held-out error", *rows])


def demo(options: Namespace) -> Answer:
    output = options.output and outputs.checked(options, "model")
    with docstrings.fitted(progress=False if options.quiet else None) as result:
        if output:
            result.save(str(output))
        return _topics(result, 8)
