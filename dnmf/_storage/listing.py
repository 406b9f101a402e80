"""What lies at a path. Every reader lists files here, and so does a job's identity.

Links are followed. Folder markers and what operating systems leave behind are not listed. A folder
that cannot be listed is an error, where fsspec would call it empty.
"""

import errno
import os
import posixpath
import re
import stat
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from dnmf._lazy import is_a, on_use
from dnmf._storage import failures

fsspec = on_use("fsspec")

# Matches the paths of what operating systems, file systems and Hadoop leave in a folder, such as
# .DS_Store. Listings omit these.
_LITTER = re.compile(
    r"(^|/)(\.DS_Store|\._[^/]*|\.nfs\w+|\.fuse_hidden\w+|(?i:thumbs\.db|desktop\.ini)"
    r"|__MACOSX|lost\+found|[^/]*_\$folder\$)(/|$)"
)
# Matches a path of which some part begins with a dot or an underscore, such as .git or _SUCCESS.
# The readers skip those, so it is no error if one is unreadable or is a broken link.
_SKIPPED = re.compile(r"(^|/)[._]")
# The prefixes of a path that lies on a web server.
WEB = ("http://", "https://")


class Entry(NamedTuple):
    is_folder: bool
    size: int = 0
    version: str | None = None  # it changes with the content; None if the storage tells none
    target: str | None = None  # where it really lies, if a link led to it

    @property
    def is_broken_link(self) -> bool:
        return self.target is not None and self.version is None


def is_local(fs: Any) -> bool:
    return is_a(fs, "fsspec.implementations.local.LocalFileSystem")


def is_object_store(fs: Any) -> bool:
    """Whether it is the same from everywhere, and each look at it is a request."""
    return bool(fs.async_impl) or fs.protocol == "hf"


@dataclass
class Look:
    """What is remembered while one input is being opened, by file system."""

    refreshed: set[Any] = field(default_factory=set)
    witnesses: dict[Any, Any] = field(default_factory=dict)


_look = ContextVar[Look | None]("look", default=None)


@contextmanager
def in_one_look(remembers: bool = True) -> Iterator[None]:
    """Within this, a file system may answer from the listings that it has fetched since.

    Elsewhere each question is asked anew, since another job may have written. With
    `remembers=False`, that holds within an outer look too.
    """
    token = _look.set(Look() if remembers else None)
    try:
        yield
    finally:
        _look.reset(token)


def current_look() -> Look:
    return _look.get() or Look()


def _refresh(fs: Any) -> None:
    if fs not in (refreshed := current_look().refreshed):
        fs.invalidate_cache()
        refreshed.add(fs)


def name_of(fs: Any, path: str) -> str:
    """For messages."""
    if path.startswith(WEB):
        return re.sub(r"//[^/]*@", "//", path, count=1)  # no password
    return path if is_local(fs) else str(fs.unstrip_protocol(path))


def reaching(fs: Any, path: str) -> AbstractContextManager[None]:
    """A disk's own errors are clear as they are."""
    return nullcontext() if is_local(fs) else failures.reaching(name_of(fs, path))


def entry(fs: Any, path: str) -> Entry | None:
    """None only if the storage says that nothing is there."""
    if is_local(fs):
        return _on_disk(path, os.path.islink(path))
    _refresh(fs)
    try:
        with reaching(fs, path):
            found = _from_info(fs.info(path))
    except FileNotFoundError:
        return None
    may_be_a_marker = not (found.is_folder or found.size or path.startswith(WEB))
    return Entry(is_folder=True) if may_be_a_marker and entries(fs, path) else found


def entries(fs: Any, path: str) -> dict[str, Entry]:
    """By name, those in one folder. There are none in a file, or where nothing is."""
    return {name: each for name, each in _entries(fs, path).items() if not _LITTER.search(name)}


def files(fs: Any, path: str) -> dict[str, Entry]:
    """By their relative paths, the files below a folder. A file has itself, under the name ""."""

    def below() -> dict[str, Entry]:
        return {name: each for name, each in _tree(fs, path, ["**"]).items() if not each.is_folder}

    def itself() -> dict[str, Entry]:
        found = entry(fs, path)
        return {"": found} if found and not found.is_folder else {}

    # In a bucket, an object and a folder may have the same name, and then the folder prevails.
    return (below() or itself()) if fs.async_impl else (itself() or below())


def matching(fs: Any, pattern: str) -> tuple[str, list[str]]:
    """The folder where a glob begins, and the relative paths that match it."""
    folder = re.split(r"[^/]*[*?[]", pattern)[0]
    rest = pattern[len(folder) :]
    found = _tree(fs, folder.rstrip("/") or folder, rest.split("/"))
    return folder, list(filter(re.compile(fsspec.utils.glob_translate(rest)).match, found))


def keys(fs: Any, path: str) -> list[str]:
    """The full paths of all objects at or below a path in a bucket, with markers and litter."""
    _refresh(fs)
    with reaching(fs, path):
        return list(fs.find(path))


def _on_disk(path: str, is_linked: bool) -> Entry | None:
    try:
        found = os.stat(path)
    except OSError as error:
        not_there = errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.EINVAL
        if error.errno in not_there:
            return None
        raise
    except ValueError:  # no path at all
        return None
    version, target = found.st_mtime or found.st_ctime, is_linked and os.path.realpath(path)
    return Entry(stat.S_ISDIR(found.st_mode), found.st_size, str(version), target or None)


def _from_info(info: dict[str, Any]) -> Entry:
    if info["type"] == "directory" or (info["name"].endswith("/") and "url" not in info):
        return Entry(is_folder=True)
    if isinstance(created := info.get("created"), datetime):  # as `ls` has it, where `info` differs
        info = info | {"created": created.timestamp()}
    # Each file system has its own name for what changes with the content. The first found is used.
    marks = "mtime", "ETag", "etag", "blob_id"
    dates = "LastModified", "last_modified", "updated", "created"
    version = next((str(info[key]) for key in marks + dates if info.get(key)), None)
    return Entry(False, int(info["size"] or 0), version)


def _entries(fs: Any, path: str) -> dict[str, Entry]:
    found, prefix = dict[str, Entry](), posixpath.join(path, "")
    try:
        if is_local(fs):
            with os.scandir(path) as children:
                for child in children:
                    if each := _on_disk(child.path, child.is_symlink()):
                        found[child.name] = each
                    elif child.is_symlink():
                        found[child.name] = Entry(False, target=os.path.realpath(child.path))
            return found
        _refresh(fs)
        with reaching(fs, path):
            listed = fs.ls(path, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return {}
    for info in sorted(listed, key=lambda info: info["type"] == "directory"):  # folders prevail
        name = info["name"].rstrip("/")
        if name.startswith(prefix) and "/" not in name[len(prefix) :]:
            found[name[len(prefix) :]] = _from_info(info)
    return found


def _tree(fs: Any, path: str, parts: list[str]) -> dict[str, Entry]:
    """Files and folders, as deep as a glob of these parts can match.

    A folder that has two ways to it is entered once, by its own name if that is one of them.
    """
    if "**" in parts and is_object_store(fs) and not path.startswith(WEB):
        return _flat(fs, path)
    found, entered = dict[str, Entry](), set[tuple[str, int]]()
    plain, linked = [("", parts)], deque[tuple[str, list[str]]]()
    while plain or linked:
        is_linked = not plain
        above, parts = linked.popleft() if is_linked else plain.pop()
        folder = posixpath.join(path, above) if above else path
        real = os.path.join(os.path.realpath(folder), "") if is_local(fs) else folder
        if (real, len(parts)) in entered:
            continue
        entered.add((real, len(parts)))
        rest = parts if parts[0] == "**" else parts[1:]
        with suppress(PermissionError) if _SKIPPED.search(above) else nullcontext():
            for name, each in sorted(entries(fs, folder).items()):
                if rest and fnmatchcase(name, parts[0]):
                    if each.is_broken_link and not _SKIPPED.search(above + name):
                        raise FileNotFoundError(
                            f"{posixpath.join(folder, name)} is a link to {each.target}, which is "
                            "not there. Mount that, or remove the link."
                        )
                    if each.is_folder:
                        waiting = linked if is_linked or each.target else plain
                        waiting.append((f"{above}{name}/", rest))
                target = each.target or (real + name if is_linked else None)
                found[above + name] = each._replace(target=target)
    return found


def _flat(fs: Any, path: str) -> dict[str, Entry]:
    """A bucket lists all that is below a folder at once, and has folders only in its names."""
    _refresh(fs)
    try:
        with reaching(fs, path):
            listed = fs.find(path, detail=True)
    except FileNotFoundError:
        return {}
    if not isinstance(listed, dict):  # adlfs gives a list for a file, which has nothing below it
        return {}
    prefix = path.rstrip("/") + "/"
    names = {key[len(prefix) :]: info for key, info in listed.items() if key.startswith(prefix)}
    found = {name: _from_info(info) for name, info in names.items() if posixpath.basename(name)}
    found |= {
        name[: slash.start()]: Entry(is_folder=True)
        for name in names
        for slash in re.finditer("/", name)
    }
    return {name: each for name, each in found.items() if not _LITTER.search(name)}
