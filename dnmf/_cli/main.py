"""From a command line to an exit code: logs to stderr, one line for a mistake."""

import atexit
import gc
import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from dnmf._cli.arguments import UsageError, parser
from dnmf._errors import ClusterError, Terminated, exit_on_signal
from dnmf._extras import MissingExtraError
from dnmf._storage import failures

logger = logging.getLogger("dnmf")

# The exit codes, from which a scheduler of jobs can tell whether to run the command again.
BAD_INPUT = 2  # A retry would fail in the same way. argparse uses this code too.
TRY_AGAIN = 75  # The failure may pass. This is EX_TEMPFAIL of sysexits.h.
BROKEN_PIPE = 141  # Shells report SIGPIPE so. It is spelt out because Windows has no such signal.


def main(argv: Sequence[str] | None = None) -> int:
    atexit.register(gc.freeze)  # Python's last collection takes longer than many a command
    words = sys.argv[1:] if argv is None else argv
    as_json = "--json" in words  # known even if the other flags are wrong
    try:
        options = parser().parse_args(words)
    except UsageError as error:
        return _fail(error, BAD_INPUT, as_json, error.program)
    with _logging(options.quiet):
        try:
            home = "show" if options.command == "show" else "commands"
            command = getattr(import_module(f"dnmf._cli.{home}"), options.command)
            facts, text = command(options)
        except (KeyboardInterrupt, Terminated) as stop:
            number = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
            logger.warning("Received %s, and stopped.", number.name)
            return _fail("Interrupted.", 128 + number, as_json)
        except Exception as error:
            if code := _exit_code(error):
                return _fail(_message(error), code, as_json)
            if as_json:
                _say(_json({"error": repr(error), "exit_code": 1}))
            raise
    try:
        _say(_json(facts) if as_json else text)
    except BrokenPipeError:  # as in `dnmf show | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return 0


def _exit_code(error: Exception) -> int | None:
    """None for a bug of ours."""
    from numpy.linalg import LinAlgError  # here, so that --help need not wait for NumPy

    if failures.is_from_storage(error):
        return BAD_INPUT if failures.is_lasting(error) else TRY_AGAIN
    users_mistakes = ValueError, FloatingPointError, MissingExtraError
    if isinstance(error, users_mistakes) and not isinstance(error, LinAlgError):
        return BAD_INPUT
    return TRY_AGAIN if isinstance(error, ClusterError | MemoryError) else None


def _message(error: Exception) -> str:
    """A storage's client may have raised it inside zarr, in words that are not meant for users."""
    if failures.is_from_storage(error) and not isinstance(error, OSError):
        return f"The storage failed ({failures.described(error)})."
    return str(error) or repr(error)


@contextmanager
def _logging(quiet: bool) -> Iterator[None]:
    """Send the log and warnings to stderr, and let SIGTERM unwind as Ctrl-C does."""
    handler, level = logging.StreamHandler(), logger.level
    line = "%(asctime)s %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(line, "%Y-%m-%dT%H:%M:%S%z"))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    on_sigterm = signal.signal(signal.SIGTERM, exit_on_signal)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        signal.signal(signal.SIGTERM, on_sigterm)


def _json(facts: dict[str, Any]) -> str:
    """Infinity and NaN become null, since strict JSON parsers refuse them."""
    return json.dumps(json.loads(json.dumps(facts), parse_constant=lambda name: None))


def _say(answer: str) -> None:
    """Print, and escape any character that stdout cannot encode, so that the job does not fail."""
    encoding = sys.stdout.encoding or "utf-8"
    print(answer.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _fail(error: object, code: int, as_json: bool, program: str = "dnmf") -> int:
    message = " ".join(str(error).split())
    print(f"{program}: error: {message}", file=sys.stderr)
    if as_json:
        _say(_json({"error": message, "exit_code": code}))
    return code
