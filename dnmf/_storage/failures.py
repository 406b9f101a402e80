"""Whether storage is out of reach for now, or has given an answer that a retry will not change."""

import errno
import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from itertools import count
from typing import TypeVar

logger = logging.getLogger("dnmf")

Value = TypeVar("Value")

# A read that storage fails is tried again after each of these pauses, and then given up.
_RETRY_SECONDS = (0.1, 0.4, 1.5, 4.0)
# The packages through which fsspec talks to buckets and web servers. An exception that one of them
# defines counts as a failure of storage, although most are no `OSError`.
_CLIENTS = {
    *("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "google", "huggingface_hub"),
    *("httpcore", "httpcore2", "httpx", "httpx2", "requests", "urllib3"),
}
# The values of `errno` which say that the path is wrong or forbidden, so that a retry cannot help.
# Any other value counts as an outage.
_LASTING = (
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ELOOP, errno.ENAMETOOLONG),
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL),
)


class UnreachableError(OSError):
    """Storage does not answer, or cannot serve. It may later."""


class ConflictError(OSError):
    """Another job changed what this one was writing or reading. A second run may well succeed."""


class DiskError(OSError):
    """A disk cannot take what is written to it. The message names the path and the remedy."""


class ReadError(OSError):
    """A part of the input could not be read, even after retries."""

    is_lasting = False


def is_from_storage(error: BaseException) -> bool:
    return isinstance(error, OSError) or _is_from_a_client(error)


def is_outage(error: BaseException) -> bool:
    """Whether it is known to say "not reachable now"."""
    if isinstance(error, ConnectionError | TimeoutError | UnreachableError):
        return True
    error = _origin(error)
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if status := _status(error):
        busy = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS
        return status in busy or status >= HTTPStatus.INTERNAL_SERVER_ERROR
    if _is_from_a_client(error):
        # The clients share no base classes, so the user's mistakes are told by the class's name.
        words = "Credential|Certificate|Invalid|NotFound|Profile|Region|Unsupported|Uri|Validation"
        return not re.search(words, type(error).__name__)
    return isinstance(error, OSError) and error.errno not in (None, *_LASTING)


def is_lasting(error: BaseException) -> bool:
    """Whether it is known to say "not there" or "not for you". Many an `OSError` says neither."""
    if isinstance(error, ReadError):
        return error.is_lasting
    # fsspec raises these without an `errno`.
    wrong_path = FileExistsError | FileNotFoundError | IsADirectoryError | NotADirectoryError
    is_refusal = isinstance(error, wrong_path | PermissionError)
    says_why = is_refusal or getattr(error, "errno", None) is not None
    return bool(says_why or _is_from_a_client(error) or _status(error)) and not is_outage(error)


def described(error: BaseException) -> str:
    """Without a URL's query or password, which may be secret."""
    origin = _origin(error)
    if isinstance(status := getattr(origin, "status", None) or _response_status(origin), int):
        return f"the server answers {status}"
    text = f"{type(origin).__name__}: {origin}".removesuffix(": ")
    return re.sub(r"(?<=://)[^/\s]*@|(?<=\w)\?[^\s'\"]+", "", text)


@contextmanager
def reaching(name: object) -> Iterator[None]:
    """Turn whatever a storage's client raises into an error that names the place, and pickles."""
    try:
        yield
    except Exception as error:
        already_explained = UnreachableError, ConflictError, DiskError, ReadError
        if not is_from_storage(error) or isinstance(error, already_explained):
            raise
        origin = _origin(error)
        if is_outage(error):
            raise UnreachableError(
                f"Cannot reach {name} now ({described(error)}). Check the address, or try later."
            ) from None
        refused = HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN
        if _status(origin) in refused or "Credential" in type(origin).__name__:
            raise PermissionError(
                f"Access to {name} is refused ({described(error)}). Check the keys and rights."
            ) from None
        if isinstance(error, OSError):
            raise
        raise OSError(errno.EINVAL, f"Cannot use {name} ({described(error)}).") from None


@contextmanager
def needing_room(what: str, remedy: str) -> Iterator[None]:
    """Around writes to a disk. A full one's own error names no path."""
    try:
        yield
    except OSError as error:
        no_room = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
        if isinstance(error, DiskError) or error.errno not in no_room:
            raise
        reason = os.strerror(error.errno)
        raise DiskError(error.errno, f"There is no room for {what} ({reason}). {remedy}") from error


def patiently(read: Callable[[], Value], what: str, retries: int = 0) -> Value:
    """Try again if storage fails. Any other error gets as many `retries` as are given."""
    for attempt in count():
        try:
            return read()
        except Exception as error:
            waits = is_from_storage(error) and attempt < len(_RETRY_SECONDS)
            if not waits and attempt >= retries:
                raise
            logger.warning("Reading %s failed (%s); trying again.", what, described(error))
            time.sleep(_RETRY_SECONDS[attempt] if waits else 0)
    raise AssertionError


def _is_from_a_client(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in _CLIENTS


def _origin(error: BaseException) -> BaseException:
    """fsspec calls any failure of a web server `FileNotFoundError`, but keeps its cause."""
    while isinstance(error, OSError) and error.__cause__ and is_from_storage(error.__cause__):
        error = error.__cause__
    return error


def _status(error: BaseException) -> int | None:
    """The HTTP status, wherever each client puts it."""
    if type(error) is OSError and str(error).startswith("Forbidden"):  # gcsfs gives no other sign
        return 403
    if not _is_from_a_client(error):
        return None
    found = [getattr(error, name, None) for name in ("status", "status_code")]
    if isinstance(response := getattr(error, "response", None), dict):
        found.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    found += [_response_status(error), vars(error).get("code"), getattr(type(error), "code", None)]
    return next((int(each) for each in found if isinstance(each, int)), None)


def _response_status(error: BaseException) -> object:
    """As the errors of requests and httpx have it."""
    return getattr(getattr(error, "response", None), "status_code", None)
