"""From a command line to an exit code: logs to stderr, one line for a mistake."""

import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from dnmf._cli.arguments import parser
from dnmf._errors import ClusterError, exit_on_signal
from dnmf._extras import MissingExtraError

logger = logging.getLogger("dnmf")

BAD_INPUT = 2
TRY_AGAIN = 75  # EX_TEMPFAIL of sysexits.h

_MISTAKES = (
    ValueError,
    FloatingPointError,
    MissingExtraError,
    FileExistsError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if options.quiet else logging.INFO)
    on_sigterm = signal.signal(signal.SIGTERM, exit_on_signal)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("Warning: %s", message)
            command = getattr(import_module("dnmf._cli.commands"), options.command)
            facts, text = command(options)
        # A term that the terminal's encoding lacks must not fail a finished job.
        answer = json.dumps(facts) if options.json else text
        encoding = sys.stdout.encoding or "utf-8"
        print(answer.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as in `dnmf show | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        return _fail("Interrupted.", 128 + signal.SIGINT)
    except _MISTAKES as error:
        return _fail(error, BAD_INPUT)
    except (OSError, ClusterError, MemoryError) as error:
        return _fail(str(error) or repr(error), TRY_AGAIN)
    finally:
        logger.removeHandler(handler)
        signal.signal(signal.SIGTERM, on_sigterm)
    return 0


def _fail(error: object, code: int) -> int:
    print("dnmf: error:", " ".join(str(error).split()), file=sys.stderr)
    return code
