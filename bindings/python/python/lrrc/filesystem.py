"""`lrrc://` for fsspec, and so for pandas, pyarrow and DuckDB.

A path is an object's name. A directory exists if some name begins with it and a slash, and an empty
one is the object that `lrrc encode` stores for a directory.
"""

import errno
import os
import shutil
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from ._arguments import Buffer, Path, Progress, Putting, encoded
from .errors import NotFoundError, _warn_if_missed
from .files import Reader, Writer
from .reports import ObjectInfo
from .store import Store

Details = dict[str, Any]


class FileSystem(AbstractFileSystem):
    """The objects of a store. `store` is a `Store`, or its path with the options of `Store.open`."""

    protocol = "lrrc"
    root_marker = ""
    # A cached instance would outlive its store, or mistake a relative path for another's.
    cachable = False

    def __init__(
        self,
        store: Store | Path | None = None,
        *,
        sync: bool = True,
        timeout: float | None = None,
        lock_wait: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if store is None:
            raise TypeError('lrrc:// needs a store: pass storage_options={"store": "its path"}')
        if not isinstance(store, Store):
            store = Store.open(store, sync=sync, timeout=timeout, lock_wait=lock_wait)
        self.store: Store = store

    def __reduce__(self) -> tuple[type["FileSystem"], tuple[Store]]:
        return type(self), (self.store,)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(one) for one in path]
        return super()._strip_protocol(path).lstrip("/")

    def info(self, path: str, **kwargs: Any) -> Details:
        path = self._strip_protocol(path)
        if not path:
            return _directory(path)
        try:
            return _details(self.store.stat(path))
        except NotFoundError:
            if self.isdir(path):
                return _directory(path)
            raise

    # fsspec's own versions of the next three take any error for absence, lost nodes too.
    def exists(self, path: str, **kwargs: Any) -> bool:
        return self.isfile(path) or self.isdir(path)

    def isfile(self, path: str) -> bool:
        path = self._strip_protocol(path)
        return bool(path) and path in self.store

    def isdir(self, path: str) -> bool:
        path = self._strip_protocol(path)
        return not path or next(self.store.list(f"{path}/"), None) is not None

    def ls(self, path: str, detail: bool = True, **kwargs: Any) -> list[Details] | list[str]:
        path = self._strip_protocol(path)
        entries = list(self._entries(f"{path}/" if path else ""))
        if not entries and (own := self.info(path))["type"] != "directory":
            entries = [own]
        return entries if detail else [entry["name"] for entry in entries]

    def _entries(self, prefix: str) -> Iterator[Details]:
        for entry in self.store.list_folder(prefix):
            details = _directory(entry[:-1]) if isinstance(entry, str) else _details(entry)
            # No path leads to the folder's own object, or past a doubled slash.
            if details["name"] != prefix:
                yield details

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **kwargs: Any,
    ) -> Any:
        # By default fsspec leaves out a directory that cannot be listed, and says nothing.
        return super().walk(path, maxdepth, topdown, on_error or _raise_unless_absent, **kwargs)

    def modified(self, path: str) -> datetime:
        return self.store.stat(self._strip_protocol(path)).modified

    def ukey(self, path: str) -> str:
        return self.store.stat(self._strip_protocol(path)).version

    def mkdir(self, path: str, create_parents: bool = True, **kwargs: Any) -> None:
        if not create_parents and not self.isdir(self._parent(path)):
            raise _os_error(errno.ENOENT, self._parent(path))
        self.makedirs(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        path = self._strip_protocol(path)
        if self.isfile(path) or (self.isdir(path) and not exist_ok):
            raise _os_error(errno.EEXIST, path)
        if not self.isdir(path):
            _warn_if_missed(self.store._store.put_directory(encoded(f"{path}/")).missed)

    def rmdir(self, path: str) -> None:
        path = self._strip_protocol(path)
        if not self.isdir(path):
            raise _os_error(errno.ENOTDIR if self.isfile(path) else errno.ENOENT, path)
        if not path or any(info.name != f"{path}/" for info in self.store.list(f"{path}/")):
            raise _os_error(errno.ENOTEMPTY, path)
        self.store.delete(f"{path}/")

    def rm_file(self, path: str) -> None:
        self.store.delete(self._strip_protocol(path))

    def rm(
        self, path: str | list[str], recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        paths = self.expand_path(path, recursive=recursive, maxdepth=maxdepth)
        for one in [] if recursive else paths:
            if not self.isfile(one):
                raise _os_error(errno.EISDIR if self.isdir(one) else errno.ENOENT, one)
        self._delete(paths)

    def _delete(self, paths: list[str]) -> None:
        """Deletes these files, and the objects that stand for these directories."""
        names = (path if path in self.store else f"{path}/" for path in filter(None, paths))
        self.store.delete(*(name for name in names if name in self.store))

    def cp_file(self, path1: str, path2: str, moving: "_Move | None" = None, **kwargs: Any) -> None:
        source, target = self._strip_protocol([path1, path2])
        if source == target or (moving and target in moving.sources):
            raise shutil.SameFileError(f"{target!r} is both a source and a target")
        if self.info(source)["type"] == "directory":
            self.makedirs(target, exist_ok=True)
        else:
            self.store.copy(source, target)
        if moving:
            moving.copied.append(source)

    def mv(
        self,
        path1: str | list[str],
        path2: str | list[str],
        recursive: bool = False,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        # fsspec's own looks for the sources again after the copy, and can then delete the copies.
        if self._strip_protocol(path1) != self._strip_protocol(path2):
            move = _Move(self.expand_path(path1, recursive=recursive, maxdepth=maxdepth))
            self.copy(path1, path2, recursive, maxdepth, on_error="raise", moving=move)
            if not move.copied:
                raise _os_error(errno.EISDIR, str(path1))
            self._delete(move.copied)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **kwargs: Any
    ) -> bytes:
        return self.store.get(self._strip_protocol(path), start, end)

    def pipe_file(self, path: str, value: Buffer, mode: str = "overwrite", **kwargs: Any) -> None:
        # Through a file, so that it takes part in a transaction.
        with self.open(path, "xb" if mode == "create" else "wb") as file:
            file.write(value)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Callback = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **kwargs: Any,
    ) -> None:
        if os.path.isdir(lpath) or self._intrans:
            super().put_file(lpath, rpath, callback, mode, **kwargs)
        else:
            name = self._strip_protocol(rpath)
            self.store.put_file(name, lpath, overwrite=mode != "create", progress=_told(callback))

    def _open(
        self, path: str, mode: str = "rb", autocommit: bool = True, **kwargs: Any
    ) -> Reader | Writer:
        if mode == "rb":
            return self.store.reader(path)
        if mode not in ("wb", "xb"):
            raise NotImplementedError(f"objects are replaced whole, so there is no mode {mode!r}")
        if autocommit:
            return self.store.writer(path, overwrite=mode == "wb")
        putting = Putting(encoded(path), mode == "wb", {})
        return _TransactionWriter(path, self.store._store.writer(putting, 0))


class _TransactionWriter(Writer):
    """Waits for the end of fsspec's transaction, which commits its files one by one."""

    def _finish(self) -> None:
        pass

    def commit(self) -> None:
        self.close()
        super()._finish()


class _Move:
    def __init__(self, sources: list[str]) -> None:
        self.sources: set[str] = set(sources)
        self.copied: list[str] = []


def _directory(path: str) -> Details:
    return {"name": path, "size": 0, "type": "directory"}


def _details(info: ObjectInfo) -> Details:
    return {
        "name": info.name,
        "size": info.size,
        "type": "link" if info.kind == "symlink" else "file",
        "mode": info.mode,
        "mtime": info.modified_ns / 1e9,
        "version": info.version,
    }


def _os_error(number: int, path: str) -> OSError:
    return OSError(number, os.strerror(number), path)


def _raise_unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _told(callback: Callback) -> Progress:
    def tell(done: int, total: int) -> None:
        callback.set_size(total)
        callback.absolute_update(done)

    return tell
