"""One function for each command."""

import os
from argparse import Namespace
from collections.abc import Callable
from functools import wraps
from typing import Any

import pyarrow

import dnmf
from dnmf._checks import whole_number
from dnmf._cli import answers, docstrings, exports, jobs, outputs, scoring
from dnmf._cli.answers import Answer
from dnmf._cli.arguments import (
    CONSENSUS_OPTIONS,
    FIT_OPTIONS,
    PAIR_OPTIONS,
    RANK_OPTIONS,
    SYMMETRIC_OPTIONS,
    UPDATE_OPTIONS,
)
from dnmf._cli.clusters import placed
from dnmf._cli.read_options import READ_OPTIONS
from dnmf._cli.reading import read_input
from dnmf._compact import changed
from dnmf._errors import EmptyError
from dnmf._fit.topics import READING, usual_weighting
from dnmf._formats.matrix import Features, Matrix, Purpose
from dnmf._formats.places import Place
from dnmf._formats.readers.pairs import read_pairs
from dnmf._formats.stored import converted, exported, saves, settling, store
from dnmf._formats.traced import traced
from dnmf._methods import starts
from dnmf._model import cubes
from dnmf._model.comparison import last_changes
from dnmf._model.predictions import write_recommended
from dnmf._model.saving import save_loadings
from dnmf._model.scores import Coverage
from dnmf._model.transform import Options, scores_of
from dnmf._report import changes
from dnmf._result import Result
from dnmf._settings import Settings

Command = Callable[[Namespace], Answer]


def _once(command: Command) -> Command:
    """Skip a command if the same job has written its output already."""

    @wraps(command)
    def run(options: Namespace) -> Answer:
        options.job = options.output and jobs.signature(options)
        if not options.job:
            return command(options)
        output = outputs.place_of(options, "output")
        if not options.overwrite and (earlier := _earlier_answer(options, output)):
            note = "This job had finished already, with the same input and settings."
            return earlier[0] | {"already_finished": True}, f"{note}\n{earlier[1]}"
        answer = command(options)
        jobs.leave_receipt(options.job, options.checked, answer)
        if options.checked.job:
            options.checked.finish()
        return answer

    return run


def _earlier_answer(options: Namespace, output: Place) -> Answer | None:
    if (kind := jobs.kind_made(options.job, output)) and output.allows_removal():
        settling.settle(output)  # the job may have died after its commit
    match kind:
        case "model":
            return _saved(_model(options, "output"), output)
        case "matrix":
            matrix, save = dnmf.read(output), saves.current(output)
            facts, text = answers.wrote(output, matrix.data.shape, matrix._text)
            return facts | (save.attributes.get("scored", {}) if save else {}), text
    return jobs.read_receipt(options.job, output)


def _saved(model: Result, output: Place) -> Answer:
    return answers.saved(model, output, last_changes(model))


def _given(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def _model(options: Namespace, name: str = "model") -> Result:
    return dnmf.load(getattr(options, name), storage_options=options.storage_options)


def _placed(options: Namespace) -> Any:
    return placed(options.scheduler, options.workers, options.memory_limit)


def _streaming(options: Namespace) -> Any:
    if options.memory_limit and not options.workers:
        name = options.command
        raise ValueError(f"For {name}, --memory-limit needs --workers. It streams in any case.")
    return _placed(options)


def _input(
    options: Namespace, model: Features | None = None, purpose: Purpose = "transform"
) -> Matrix:
    return traced(read_input(options, model, purpose), job=options.job)


def _to_fit(options: Namespace, like: Features | None = None) -> dict[str, Any]:
    """Return the arguments that give a fit its input. The fit itself learns any weighting."""
    A = traced(read_input(options, like, "init", is_for_fit=True), job=options.job)
    return {"A": A} | _given(options, ["weighting"])


def _new_rows(options: Namespace, model: Result, purpose: Purpose) -> Matrix:
    """The input, read as the model's own was."""
    options.mask = model.settings.get("mask")
    if "feature_dim" not in options:
        options.feature_dim = cubes.fitted_dim(options.input, model._cube, options.storage_options)
    return _input(options, model._features_after(getattr(options, "forget", 0)), purpose)


def _checked(options: Namespace, names: Any) -> dict[str, Any]:
    """Text may take an hour to parse, so a wrong flag must show before that."""
    given = _given(options, names)
    plain = given.keys() & Settings.__dataclass_fields__.keys() - {"weights", "fixed"}
    Settings(getattr(options, "rank", 1), **{name: given[name] for name in plain})
    usual = {"progress": False if options.quiet else None}
    return usual | given | {"storage_options": options.storage_options}


def _fitted(options: Namespace, names: Any, learn: Callable[..., Result]) -> Answer:
    """Run one of the functions that save a model, with the flags that were given."""
    output, given = outputs.checked(options, "model"), _checked(options, names)
    with _placed(options) as limit:
        model = learn(**given | _weights(options), output=output, memory_limit=limit)
        return _saved(model, output)


def _symmetric(options: Namespace) -> Answer:
    if unused := _given(options, FIT_OPTIONS.keys() - SYMMETRIC_OPTIONS.keys()):
        flag = min(unused).replace("_", "-")
        raise ValueError(f"--{flag} does not go with --symmetric. Leave one of them out.")
    is_table = exported.format_of(outputs.place_of(options, "output"))
    output = outputs.checked(options, None if is_table else "model")
    given = _checked(options, (*SYMMETRIC_OPTIONS, "normalize"))
    given["output"] = None if is_table else output
    with _placed(options) as limit:
        model = dnmf.fit_symmetric(_input(options), options.rank, **given, memory_limit=limit)
    if not is_table:
        return _saved(model, output)
    facts, line = answers.summary(model)
    more, wrote = answers.listed(output, exports.write_communities(model, output), "nodes")
    return facts | more, f"{line}\n{wrote}"


def _matrix(options: Namespace, name: str) -> Matrix:
    return dnmf.read(outputs.place_of(options, name))


def _weights(options: Namespace) -> dict[str, Any]:
    return {"weights": _matrix(options, "weights") if "weights" in options else None}


@_once
def fit(options: Namespace) -> Answer:
    if "symmetric" in options:
        return _symmetric(options)
    if "normalize" in options:
        raise ValueError("--normalize is for a graph. Pass --symmetric too.")
    earlier: dict[str, Any] = {}
    if getattr(options, "init", "auto") not in starts.NAMES:
        if not outputs.place_of(options, "init").exists():
            raise ValueError(f"--init is {', '.join(starts.NAMES)} or a model; not {options.init}.")
        earlier["init"] = _model(options, "init")
    if "fixed" in options:
        is_model = (store.manifest(outputs.place_of(options, "fixed")) or {}).get("kind") == "model"
        earlier["fixed"] = (_model if is_model else _matrix)(options, "fixed")
    like = next((each._features for each in earlier.values() if isinstance(each, Result)), None)
    if options.command == "topics" and "weighting" not in options:
        options.weighting = usual_weighting(earlier.get("fixed"))

    def learn(**given: Any) -> Result:
        return dnmf.fit(r=options.rank, **_to_fit(options, like) | given | earlier)

    return _fitted(options, FIT_OPTIONS, learn)


def topics(options: Namespace) -> Answer:
    options.usual = READING
    facts, text = fit(options)
    more, lines = answers.components(_model(options, "output"), 8)
    return facts | {"top_features": more["top_features"]}, "\n".join([*lines.split("\n")[1:], text])


@_once
def consensus(options: Namespace) -> Answer:
    def learn(**given: Any) -> Result:
        return dnmf.consensus(r=options.rank, **_to_fit(options) | given)

    return _fitted(options, CONSENSUS_OPTIONS, learn)


@_once
def update(options: Namespace) -> Answer:
    def learn(**given: Any) -> Result:
        model = _model(options)
        try:
            return model.update(_new_rows(options, model, "update"), **given)
        except EmptyError:
            facts["empty"] = True
            return _of_this_job(model, options).update([], **given)

    facts: dict[str, Any] = {}
    more, text = _fitted(options, UPDATE_OPTIONS, learn)
    return more | facts, text


def _of_this_job(model: Result, options: Namespace) -> Result:
    """Mark a model as this job's output, so that the job knows it when it is run again."""
    return changed(model, _origin=(model._origin or {}) | {"job": options.job})


@_once
def rename(options: Namespace) -> Answer:
    output, model = outputs.checked(options, "model"), _model(options)
    model = _of_this_job(changed(model.rename(dict(options.names)), _changes=None), options)
    model.save(output)  # type: ignore[arg-type]
    return _saved(model, output)


@_once
def prevalence(options: Namespace) -> Answer:
    output, model = exported.check_name(outputs.checked(options)), _model(options)
    frame = model.prevalence(options.column, every=options.every).reset_index()
    table = pyarrow.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return answers.listed(output, exported.write_tables(output, iter([table])), "groups")


@_once
def compare(options: Namespace) -> Answer:
    output = options.output and outputs.checked(options)
    found = dnmf.compare(_model(options, "old"), _model(options, "new"))
    facts, text = answers.compared(found)
    if not output:
        return facts, text
    names = (outputs.place_of(options, name).name for name in ("old", "new"))
    output.write_atomically(changes.page(found, *names).encode(errors="replace"))
    return {"output": str(output), **facts}, f"{text}\nWrote {output}"


@_once
def transform(options: Namespace) -> Answer:
    table = exported.format_of(outputs.place_of(options, "output"))
    if not table and options.output.lower().endswith(
        (".tsv", ".txt", ".gz", ".npy", ".npz", ".h5ad", ".nc")
    ):
        raise ValueError("The output is a .csv or .parquet file, or a zarr folder. Name it so.")
    layout = whole_number("top", options.top) if "top" in options else None, "explained" in options
    if any(layout) and not table:
        raise ValueError("--top and --explained are for tables. Name a .csv or .parquet output.")
    output, model = outputs.checked(options, None if table else "matrix"), _model(options)
    with _placed(options) as limit:
        try:
            rows = _new_rows(options, model, "transform")
        except EmptyError:
            if not table:
                raise
            scoring.write_empty_table(model, output, *layout)
            return answers.scored(output, model, Coverage(), None)
        given = _given(options, ("absent", "batch")) | _weights(options)
        found: Any = scores_of(model, rows, Options(**given, memory_limit=limit))[0]
        if table:
            coverage = scoring.write_table(model, rows, found, output, *layout)
        else:
            coverage = save_loadings(found, rows, model, output, options.job)
    coverage.check(model._coverage)
    return answers.scored(output, model, coverage, rows._text)


@_once
def predict(options: Namespace) -> Answer:
    output, model = exported.check_name(outputs.checked(options)), _model(options)
    rows, columns = read_pairs(outputs.place_of(options, "input"), **_given(options, PAIR_OPTIONS))
    with _streaming(options):
        found = {"row": rows, "column": columns, "prediction": model.predict(rows, columns)}
    count = exported.write_tables(output, iter([pyarrow.table(found)]))
    return answers.listed(output, count, "predictions")


@_once
def recommend(options: Namespace) -> Answer:
    output, model = exported.check_name(outputs.checked(options)), _model(options)
    if "input" not in options and (unused := _given(options, READ_OPTIONS)):
        raise ValueError(f"--{next(iter(unused))} says how to read --exclude. Give that too.")
    with _streaming(options):
        exclude = _new_rows(options, model, "transform") if "input" in options else None
        count = write_recommended(model, options.count, exclude, None, output)
    return answers.listed(output, count, "recommendations")


@_once
def convert(options: Namespace) -> Answer:
    output = outputs.checked(options, "matrix")
    with _streaming(options):
        matrix = _input(options)
        converted.write(output, matrix, options.job)
    return answers.wrote(output, matrix.data.shape, matrix._text)


def export(options: Namespace) -> Answer:
    options.job = jobs.signature(options)
    suffix = "nc" if options.format == "netcdf" else options.format
    names = {name: f"{name}.{suffix}" for name in ("W", "H", *["usages"] * options.usages)}
    names |= {"annotated": "annotated.h5ad"} if options.annotate else {}
    model = _model(options)
    names |= {"communities": f"communities.{suffix}"} if model.settings.get("symmetric") else {}
    places = {key: outputs.checked(options, name=name) for key, name in names.items()}
    if options.format == "netcdf" and model._cube is None:
        raise ValueError(
            "netcdf is for a model of a cube, as --feature-dim fits. Choose csv or parquet."
        )
    if options.annotate:  # first, since it may be refused
        exports.write_annotated(model, outputs.place_of(options, "annotate"), places["annotated"])
    (exports.write_cubes if options.format == "netcdf" else exports.write_tables)(model, places)
    for place in places.values():
        place.finish()
    *others, last = written = [str(place) for place in places.values()]
    return dict(zip(places, written, strict=True)), f"Wrote {', '.join(others)} and {last}"


@_once
def report(options: Namespace) -> Answer:
    output, model = outputs.checked(options), _model(options)
    is_named = "input" in (model._origin or {})
    model.report(
        output,  # type: ignore[arg-type]
        title=options.title or (None if is_named else outputs.place_of(options, "model").name),
        data=options.data,
        **_given(options, ("top", "image_shape", "storage_options")),
    )
    return {"output": str(output)}, f"Wrote {output}"


@_once
def rank(options: Namespace) -> Answer:
    output = options.output and outputs.checked(options)
    if output:
        kind, draw = os.path.splitext(output.plain_name)[1][1:], dnmf.plot.ranks
        if kind not in ("png", "svg", "pdf"):
            raise ValueError(f"The plot is a .png, .svg or .pdf file; not {output.name}.")
    with _placed(options) as limit:
        given = _given(options, RANK_OPTIONS) | _weights(options)
        found = dnmf.select_rank(
            ranks=options.ranks, **_to_fit(options) | given, memory_limit=limit
        )
    if output:
        with output.replacing() as file:
            draw(found).savefig(file, format=kind, dpi=150)
    return answers.ranks(found)


def demo(options: Namespace) -> Answer:
    output = options.output and outputs.checked(options, "model")
    page = docstrings.place_for_the_report()
    with docstrings.fitted(options.output, page, False if options.quiet else None) as result:
        facts, text = answers.components(result, 8)
    text += f"\nSaved to {output}" * bool(output)
    return facts | {"report": str(page)}, f"{text}\n\n{docstrings.NEXT_STEPS.format(page=page)}"
