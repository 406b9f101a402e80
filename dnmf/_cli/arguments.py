"""The commands and their flags. This imports nothing heavy, so that `--help` answers at once."""

import json
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from typing import Any, NoReturn

from dnmf._cli.read_options import EITHER, READ_OPTIONS, SWITCH
from dnmf._version import __version__

# The last paragraph of every help page. `main` returns these codes.
_EXIT_CODES = (
    "Exit codes: 0 done; 2 bad input, so do not retry; 75 a passing failure, worth\n"
    "a retry; 130 or 143 interrupted; 1 a bug."
)
# The top of `dnmf fit --help`, which prints it with these line breaks.
_FIT_EXAMPLES = """Factorize a matrix and save the model.

examples:
  topics in a folder of text files, or a table with a column "text"
    dnmf topics texts/ -r 20 -o model
  programs in counts, on four local workers
    dnmf fit cells.h5ad -r 10 -o model --weighting balanced --workers 4
  ratings, with a line for each
    dnmf fit ratings.csv -r 10 -o model --format triplets --mask unlisted
  each node's community in a graph
    dnmf fit edges.csv -r 8 -o nodes.csv --format edges --symmetric --normalize
  and then
    dnmf show model
    dnmf report model -o report.html"""


class UsageError(ValueError):
    def __init__(self, program: str, message: str) -> None:
        super().__init__(f"{message}. See `{program} --help`.")
        self.program = program


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(self.prog, message)


def _alpha(text: str) -> float | str:
    return text if text == "same" else float(text)


def _loss(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _mapping(text: str) -> dict[str, Any]:
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):  # it may hold a secret, so it is not shown
        raise ArgumentTypeError("""it must be a JSON object, such as '{"anon": true}'""")
    return options


def _batch(text: str) -> str | bool:
    return False if text == "none" else text


def _naming(text: str) -> tuple[int | str, str | None]:
    component, sign, name = text.partition("=")
    if not sign:
        raise ArgumentTypeError(f"{text!r} is not like 3=Audio")
    return int(component) if component.isdecimal() else component, name or None


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    try:
        for part in text.split(","):
            first, *rest = map(int, part.split(":"))
            ranks += range(first, rest[0] + 1, *rest[1:]) if rest else [first]
    except (ValueError, TypeError):
        raise ArgumentTypeError(f"{text!r} is not like 5,10,20 or 2:20 or 10:100:10") from None
    return ranks


def _shape(text: str) -> tuple[int, ...]:
    sides = text.lower().replace(",", "x").split("x")
    if not all(side.isdecimal() for side in sides):
        raise ArgumentTypeError(f"{text!r} is not like 112x92")
    return tuple(map(int, sides))


# The flags of `dnmf fit`. Each key is a keyword argument of `dnmf.fit`, and its value holds the
# arguments for argparse's `add_argument`. A flag that the user leaves out is not passed on, so the
# defaults are defined only in the Python functions. The tables below have the same form.
FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "solver": {"help": "arknls, hals, rtri, bpp, als, mu, pgd, anls-pg, joint-pg, admm (auto)"},
    "block_size": {"type": int, "help": "columns that arknls solves at a time (3)"},
    "loss": {"type": _loss, "help": "frobenius, kl, is, or a beta divergence's number (frobenius)"},
    "batch": {"type": _batch, "help": "the column that tells each row's batch, or none"},
    "allow_negative": {**SWITCH, "help": "fit data whose noise goes below zero"},
    "mask": {"help": "what is missing: nan, zeros, or what a sparse input leaves unlisted"},
    "shrink": {**EITHER, "help": "pull thin rows and columns towards the mean (on with a mask)"},
    "weights": {"help": "a file with a weight for each entry, row or column"},
    "fixed": {"help": "a model, or a file with a component in each row, that stays as it is"},
    "n_init": {"type": int, "help": "keep the best of this many starts (1)"},
    "init": {"help": "auto, random, nndsvd, sample, or the path of an earlier model (auto)"},
    "accelerate": {**EITHER, "help": "extrapolate, and sweep more than once for each pass (on)"},
    "alpha_W": {"type": float, "help": "the penalty on W, as in scikit-learn (0)"},
    "alpha_H": {"type": _alpha, "help": "the penalty on H (same)"},
    "l1_ratio": {"type": float, "help": "the share of each penalty that is L1 (0)"},
    "max_iter": {"type": int, "help": "the most passes (200)"},
    "tol": {"type": float, "help": "stop at this relative gain for each pass (1e-4)"},
    "gradient_tol": {"type": float, "help": "stop at this share of the first projected gradient"},
    "max_time": {"type": float, "help": "stop after this many seconds, but not before one pass"},
    "dtype": {"help": "float32 or float64 (float32, unless the input is float64)"},
    "random_state": {"type": int, "help": "the seed (0)"},
    "checkpoint": {"help": "a folder or URL for progress; the same line again resumes"},
    "diagnostics": {**SWITCH, "help": "record gradients and conditioning for each pass"},
    "progress": {**EITHER, "help": "show a bar (on a terminal)"},
}


def _some(*names: str) -> dict[str, dict[str, Any]]:
    return {name: FIT_OPTIONS[name] for name in names}


# The flags of `dnmf fit` that still apply with --symmetric. The others are then refused.
SYMMETRIC_OPTIONS = _some(
    "max_iter", "tol", "max_time", "dtype", "random_state", "checkpoint", "progress"
)
# The flags that define what is minimized. `dnmf consensus` and `dnmf rank` take them too.
_OBJECTIVE = (
    *("batch", "allow_negative", "loss", "mask", "shrink", "weights"),
    *("alpha_W", "alpha_H", "l1_ratio"),
)
# The flags that `dnmf consensus` passes to `dnmf.consensus`.
CONSENSUS_OPTIONS = _some(*_OBJECTIVE, "max_iter", "tol", "dtype", "random_state", "progress") | {
    "runs": {"type": int, "help": "how many random starts (50)"}
}
# The flags that `dnmf update` passes to `Result.update`.
UPDATE_OPTIONS = _some("batch", "weights", "progress") | {
    "forget": {"type": float, "help": "the share of their weight that the old rows lose (0)"}
}
# The flags that `dnmf rank` passes to `dnmf.select_rank`.
RANK_OPTIONS = _some(*_OBJECTIVE, "random_state") | {
    "stability": {**EITHER, "help": "measure how well each rank's components recur (for text)"}
}
# The flags that tell `dnmf predict` how to read its table of (row, column) pairs.
PAIR_OPTIONS = {
    "columns": {"help": "those that name the row and the column, as in 'user,film'"}
} | {
    name: READ_OPTIONS[name]
    for name in ("header", "delimiter", "quotes", "encoding", "sheet", "skip_rows")
}


def _add_all(command: ArgumentParser, title: str, options: dict[str, dict[str, Any]]) -> None:
    _add_to(command.add_argument_group(title), options)


def _add_to(group: Any, options: dict[str, dict[str, Any]]) -> None:
    for name, settings in options.items():
        flags = dict.fromkeys(f"--{form.replace('_', '-')}" for form in (name.lower(), name))
        group.add_argument(*flags, dest=name, default=SUPPRESS, **settings)


def _add_input(command: ArgumentParser) -> None:
    command.add_argument("input", metavar="INPUT", help="a file, folder, URL or quoted glob")
    _add_all(command, "reading the input", READ_OPTIONS)
    _add_place(command)


def _add_place(command: ArgumentParser) -> None:
    group = command.add_argument_group("where to run (by default, on this process's threads)")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--scheduler", metavar="ADDRESS", help="or set DASK_SCHEDULER_ADDRESS")
    place.add_argument("--workers", type=int, help="start this many local worker processes")
    group.add_argument("--memory-limit", help="such as 2GB: for each local worker, or in all")


def _add_output(command: Any, what: str, required: bool = True) -> None:
    command.add_argument("-o", "--output", required=required, help=what)
    command.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def _add_common(group: Any) -> None:
    group.add_argument("--json", action="store_true", help="answer in JSON")
    group.add_argument("-q", "--quiet", action="store_true", help="log only warnings")
    group.add_argument("--storage-options", type=_mapping, help="for URLs, as a JSON object")


def _add_fit(commands: Any) -> None:
    """It has so many flags that its help must say where to begin."""
    command = commands.add_parser(
        "fit",
        help="factorize a matrix and save the model",
        usage="dnmf fit INPUT -r RANK -o OUTPUT [flags]",
        description=_FIT_EXAMPLES,
        epilog=_EXIT_CODES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    usual = command.add_argument_group("what most jobs need (defaults in brackets)")
    usual.add_argument("input", metavar="INPUT", help="a file, folder, URL or quoted glob")
    usual.add_argument("-r", "--rank", type=int, required=True, help="the number of components")
    _add_output(usual, "the model's folder or URL")
    first = ("loss", "mask", "weighting", "min_df", "max_df", "format", "checkpoint")
    _add_to(usual, {name: (FIT_OPTIONS | READ_OPTIONS)[name] for name in first})
    _add_place(command)
    graph_help = {
        "symmetric": "fit A = UU'; then -o may be a .csv or .parquet of communities",
        "normalize": "with --symmetric: even out the degrees, if there are hubs",
    }
    graphs = {name: {**SWITCH, "help": text} for name, text in graph_help.items()}
    groups = {"the fit": FIT_OPTIONS, "graphs": graphs, "reading the input": READ_OPTIONS}
    for title, options in groups.items():
        _add_all(command, title, {k: each for k, each in options.items() if k not in first})
    _add_common(others := command.add_argument_group("other flags"))
    others.add_argument("-h", "--help", action="help", help="show this help and exit")


def parser() -> ArgumentParser:
    about = "Nonnegative matrix factorization (A = WH, nearly) of matrices larger than memory."
    top = _Parser("dnmf", description=about, epilog=_EXIT_CODES)
    top.add_argument("--version", action="version", version=f"dnmf {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str, *, model: bool = False) -> ArgumentParser:
        command = commands.add_parser(
            name, help=purpose, description=purpose, epilog=_EXIT_CODES, allow_abbrev=False
        )
        if model:
            command.add_argument("model", metavar="MODEL", help="a model that `dnmf fit` saved")
        _add_common(command)
        return command

    command = add("topics", "find the topics of a corpus, with the best settings for text")
    command.add_argument("-r", "--rank", type=int, required=True, help="the number of topics")
    _add_output(command, "the model's folder or URL")
    _add_input(command)
    _add_all(command, "the fit (defaults in brackets)", FIT_OPTIONS)

    _add_fit(commands)

    command = add("consensus", "find the components that many random starts agree on")
    command.add_argument("-r", "--rank", type=int, required=True, help="the number of components")
    _add_output(command, "the model's folder or URL")
    _add_all(command, "the runs (defaults in brackets)", CONSENSUS_OPTIONS)
    _add_input(command)

    command = add("update", "have a model learn from new rows, without the old ones", model=True)
    _add_output(command, "the new model's folder or URL; with --overwrite, it may be MODEL")
    _add_all(command, "the update (defaults in brackets)", UPDATE_OPTIONS)
    _add_input(command)

    command = add("compare", "tell which components go on, which appeared and which vanished")
    command.add_argument("old", metavar="OLD", help="a model that `dnmf fit` saved")
    command.add_argument("new", metavar="NEW", help="another")
    _add_output(command, "also write it as this .html page", required=False)

    command = add("transform", "find the loadings of new rows", model=True)
    absent = {
        "choices": ("zero", "missing"),
        "help": "what the model's columns that INPUT lacks are (zero, unless it has a mask)",
    }
    forms = {
        "top": {"type": int, "help": "write a line for each of a row's so many largest loadings"},
        "explained": {**SWITCH, "help": "add the share of each row that the model explains"},
    }
    _add_all(command, "the loadings", forms | _some("batch", "weights") | {"absent": absent})
    _add_output(command, "a .csv or .parquet file, or else a zarr folder")
    _add_input(command)

    command = add("prevalence", "write each component's mean usage by group or time", model=True)
    command.add_argument("column", metavar="COLUMN", help="one that --keep named")
    command.add_argument(
        "--every", choices=("day", "week", "month", "year"), help="for dates (day)"
    )
    _add_output(command, "a .csv or .parquet file")

    command = add("rename", "give components names", model=True)
    command.add_argument(
        "names", metavar="K=NAME", nargs="+", type=_naming, help="as in 3=Audio; 3= takes it away"
    )
    _add_output(command, "the new model's folder or URL; with --overwrite, it may be MODEL")

    command = add("predict", "fill in the entries that a table names", model=True)
    command.add_argument(
        "input", metavar="PAIRS", help="a table with a row and a column in each line"
    )
    _add_output(command, "a .csv or .parquet file")
    _add_all(command, "reading the pairs", PAIR_OPTIONS)
    _add_place(command)

    command = add("recommend", "list the columns with each row's highest predictions", model=True)
    command.add_argument("-n", "--count", type=int, default=10, help="how many for each row (10)")
    command.add_argument(
        "--exclude",
        dest="input",
        metavar="INPUT",
        default=SUPPRESS,
        help="pass over the entries that this lists; usually the fit's own input",
    )
    _add_output(command, "a .csv or .parquet file")
    _add_all(command, "reading --exclude", READ_OPTIONS)
    _add_place(command)

    command = add("convert", "store any input as zarr, which workers read in parallel")
    _add_output(command, "the zarr folder or URL")
    _add_input(command)

    command = add("show", "list each component's top features and rows", model=True)
    command.add_argument("--top", type=int, default=10, help="how many features (10)")
    command.add_argument("--by", choices=("weight", "distinct"), default="weight", help="(weight)")
    command.add_argument("--rows", type=int, help="also list this many top rows; it reads W")

    command = add("export", "write W and H as tables, and a graph's communities", model=True)
    _add_output(command, "the folder for the files")
    command.add_argument(
        "--format",
        choices=("csv", "parquet", "netcdf"),
        default="csv",
        help="netcdf is for a model of a cube (csv)",
    )
    command.add_argument("--usages", **SWITCH, help="also each component's share of each row")
    command.add_argument("--annotate", metavar="H5AD", help="also an annotated copy of this file")

    command = add("report", "write a model up as one HTML page", model=True)
    _add_output(command, "the .html file")
    command.add_argument("--top", type=int, default=10, help="features for each component (10)")
    command.add_argument("--title", help="(the number of components and the input's name)")
    command.add_argument(
        "--image-shape",
        type=_shape,
        help="as in 112x92: of each row, or of the image whose pixels the rows are",
    )
    command.add_argument("--data", help="the text or images that were fitted, to show some of them")

    command = add("rank", "suggest r from the error on held-out entries")
    command.add_argument("--ranks", type=_ranks, required=True, help="5,10,20 or 2:20 or 10:90:10")
    _add_all(command, "the fits (defaults in brackets)", RANK_OPTIONS)
    _add_output(command, "a .png, .svg or .pdf file for the plot", required=False)
    _add_input(command)

    command = add("demo", "find the topics in Python's own docstrings; needs no download")
    _add_output(command, "keep the model in this folder", required=False)
    return top
