"""Compiled kernels on disk, in place of numba's own cache.

That cache overlooks a change to any file but the kernel's own, fails on a damaged file or a full
disk, and ignores a folder that it cannot write to. numba has no public way to change this, so its
private names are used here, and nowhere else:

    Dispatcher._cache                  The object that numba asks before it compiles a function.
    CompileResult._reduce, ._rebuild   They turn compiled code into plain data, and back.
    target_context.codegen()           It alone knows which processor the code is made for.

Each file holds one kernel, for one signature and one processor. It begins with a checksum of its
contents and of all that they were compiled from. So a stale, damaged or half-written file fails
the same check, and is replaced.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, registry, serialize

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^(?:from|import) (dnmf[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)
_DIGITS = 32  # of a checksum, in hexadecimal


def processor() -> tuple[str, str, str]:
    """What numba compiles for: LLVM's target triple, the processor's name, and its features."""
    return registry.cpu_target.target_context.codegen().magic_tuple()


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGITS]


def _name_for(*facts: object) -> str:
    return _checksum(ascii(facts).encode())


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """A checksum of an imported module's source, and the modules of dnmf that it imports."""
    loader: Any = sys.modules[module].__loader__
    text = None
    with suppress(AttributeError, ImportError):
        text = loader.get_source(module)
    if text is None:  # in a frozen program, so no kernel from another process can be trusted
        return uuid.uuid4().hex, []
    imported = [
        name
        for home, members in _IMPORT.findall(text)
        for name in (home, *(f"{home}.{member}" for member in re.findall(r"\w+", members)))
    ]
    return _checksum(text.encode()), [name for name in imported if name in sys.modules]


def sources_of(module: str) -> dict[str, str]:
    """The checksums of a module and of all modules of dnmf that it imports, directly or not."""
    found, waiting = dict[str, str](), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _source(name)
            waiting += imported
    return found


def _candidates() -> Iterator[Path]:
    """The possible folders, in numba's order. Each install of dnmf has folders of its own."""
    own = f"dnmf-{_name_for(str(_PACKAGE))}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, own).absolute()
    yield _PACKAGE / "_kernels" / "__pycache__"
    with suppress(RuntimeError):  # the user has no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba", own)


@cache
def folders() -> tuple[list[Path], Path | None]:
    """The folders to read, and the one to write. Reading ends at the first that can be written."""
    readable = []
    for folder in _candidates():
        readable.append(folder)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return readable, folder
    return readable, None


@cache
def _log_once(reason: str) -> None:
    logging.getLogger("dnmf").info(
        "Could not save compiled kernels (%s), so the next run will compile them again. "
        "Set NUMBA_CACHE_DIR to a folder that has room.",
        reason,
    )


class KernelCache:
    """The files of one kernel. numba calls `load_overload` and `save_overload`."""

    def __init__(self, module: str, name: str) -> None:
        # The sources are read now, as they are imported. pip may replace them while a fit runs.
        libraries = [each.__version__ for each in (numba, llvmlite, np)]
        self._origin = _name_for(sources_of(module), libraries).encode()
        options = numba.config.BOUNDSCHECK, int(numba.config.OPT)
        target = _name_for(sys.implementation.cache_tag, processor(), options)
        self._prefix = f"{module}.{name}-{target[:12]}"

    @property
    def cache_path(self) -> Path | None:
        """numba shows this in a kernel's `stats`."""
        return folders()[1]

    def _file_name(self, signature: Iterable[Any]) -> str:
        return f"{self._prefix}-{_name_for(*map(str, signature))[:16]}.nbc"

    def _sealed(self, data: bytes) -> bytes:
        return _checksum(self._origin + data).encode() + data

    def _intact(self, paths: Iterable[Path]) -> Iterator[bytes]:
        for path in paths:
            with suppress(OSError):
                contents = path.read_bytes()
                if contents == self._sealed(contents[_DIGITS:]):
                    yield contents[_DIGITS:]

    def has_any(self) -> bool:
        """Whether there is a usable file for any signature."""
        with suppress(OSError):
            return any(any(self._intact(each.glob(f"{self._prefix}-*"))) for each in folders()[0])
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None, in which case numba compiles it."""
        context.refresh()
        for data in self._intact(each / self._file_name(signature) for each in folders()[0]):
            with suppress(Exception):  # compiling is a remedy for any failure here
                return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = self.cache_path
        if folder is None or compiled.library.has_dynamic_globals:  # addresses in this process
            return
        path = folder / self._file_name(signature)
        try:
            contents = self._sealed(serialize.dumps(compiled._reduce()))
            path.unlink(missing_ok=True)  # in a shared folder, it may be another user's file
            path.write_bytes(contents)
        except Exception as error:  # the kernel is in memory, so the fit can go on
            _log_once(getattr(error, "strerror", None) or repr(error))


def attach(dispatcher: Any) -> KernelCache:
    dispatcher._cache = KernelCache(dispatcher.__module__, dispatcher.__name__)
    return dispatcher._cache
