"""Named objects that survive the loss of disks."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Self, TypeVar

from . import _native
from ._arguments import Buffer, Name, Opening, Path, Progress, Putting, encoded
from .errors import IncompleteTreeError, NotFoundError, ReplacedError, _of_kind, _warn_if_missed
from .files import Reader, Writer
from .reports import Health, ObjectInfo, RepairReport, TreeReport, Written

_T = TypeVar("_T")
# How often a read starts over because a writer has replaced its object.
_RETRIES = 10
_LONGEST_PAGE = 1024


class Store:
    """Objects spread over nodes: directories, ssh hosts or buckets.

    Get one from `Store.create` or `Store.open`. Threads may share it, it works in the child of a
    fork, and it can be pickled. A name is a str, or any bytes.

    Long calls take `progress`, a function of the bytes done and the bytes known of so far. It is
    called on your thread, ten times a second and at the end. If it raises, or on Ctrl-C, the call
    stops: a write then leaves nothing or the whole object, and a repair keeps what it has finished.
    """

    def __init__(self, opening: Opening, store: _native.Store | None = None) -> None:
        self._opening = opening
        self._opened = store or _native.Store.open(opening)
        for warning in self._opened.warnings():
            warnings.warn(warning, stacklevel=3)

    @classmethod
    def open(
        cls,
        path: Path,
        *,
        sync: bool = True,
        timeout: float | None = None,
        lock_wait: float | None = None,
    ) -> Self:
        """Opens the store in a directory.

        With `sync=False` writes are quicker, and a power loss can take them and what they replaced.
        `timeout` is the seconds for which a node may stay silent: 30 for a remote one by default.
        `lock_wait` is the seconds that a commit waits for another process: 5 by default.
        """
        return cls(Opening(os.path.abspath(path), sync, timeout, lock_wait))

    @classmethod
    def create(
        cls,
        path: Path,
        layout: str | None = None,
        *,
        nodes: Sequence[Path] = (),
        sync: bool = True,
        timeout: float | None = None,
        lock_wait: float | None = None,
    ) -> Self:
        """Makes a store in a directory. The last three options are those of `open`.

        `layout` is "exact" unless given. `nodes` are directories, or `ssh://` or `s3://` addresses.
        With none, they are folders in `path`, which guard against rot but not against a dead disk.
        """
        opening = Opening(os.path.abspath(path), sync, timeout, lock_wait)
        locations = [os.fspath(node) for node in _several("nodes", nodes)]
        return cls(opening, _native.Store.create(opening, layout, locations))

    @property
    def _store(self) -> _native.Store:
        if self._opened.is_inherited:
            self._opened = _native.Store.open(self._opening)
        return self._opened

    @property
    def path(self) -> str:
        """The store's directory."""
        return self._opening.path

    @property
    def layout(self) -> str:
        """The layout of new objects."""
        return self._store.layout()

    def put(
        self,
        name: Name,
        data: Buffer,
        *,
        overwrite: bool = True,
        attributes: Mapping[str, str] | None = None,
        progress: Progress = None,
    ) -> Written:
        """Stores any buffer, and replaces an object of that name in one step.

        With `overwrite=False` it raises AlreadyExistsError instead. `attributes` may take 8 KiB.
        """
        written = self._store.put(_putting(name, overwrite, attributes), data, progress)
        _warn_if_missed(written.missed)
        return written

    def put_file(
        self,
        name: Name,
        path: Path,
        *,
        overwrite: bool = True,
        attributes: Mapping[str, str] | None = None,
        progress: Progress = None,
    ) -> Written:
        """Stores a file with its mode and time. The options are those of `put`."""
        written = self._store.put_file(_putting(name, overwrite, attributes), path, progress)
        _warn_if_missed(written.missed)
        return written

    def writer(
        self,
        name: Name,
        *,
        overwrite: bool = True,
        attributes: Mapping[str, str] | None = None,
        length_hint: int = 0,
    ) -> Writer:
        """Begins an object as a binary file, in bounded memory. Closing that commits it.

        `length_hint` helps a pool to place a very large object, and need not be exact.
        """
        putting = _putting(name, overwrite, attributes)
        shown = putting.name.decode("utf-8", "surrogateescape")
        return Writer(shown, self._store.writer(putting, length_hint))

    def copy(self, source: Name, target: Name, *, progress: Progress = None) -> Written:
        """Stores an object's content and metadata again, under another name."""
        written = self._store.copy(encoded(source), encoded(target), progress)
        _warn_if_missed(written.missed)
        return written

    def delete(self, *names: Name) -> None:
        """Deletes objects. Many in one call share their commits."""
        if names:
            _warn_if_missed(self._store.delete([encoded(name) for name in names]))

    def get(
        self,
        name: Name,
        start: int | None = None,
        end: int | None = None,
        *,
        progress: Progress = None,
    ) -> bytes:
        """An object's content, or the slice `[start:end]` of it. Every byte is checked."""

        def read(opened: _native.Object) -> bytes:
            first, last, _ = slice(start, end).indices(opened.info().size)
            return opened.read(first, last, progress)

        return self._read(name, read)

    def get_into(
        self, name: Name, output: Buffer, start: int = 0, *, progress: Progress = None
    ) -> int:
        """Reads from `start` on into your buffer, and returns how many bytes that was."""
        return self._read(name, lambda opened: opened.read_into(start, output, progress))

    def get_file(
        self, name: Name, path: Path, *, overwrite: bool = False, progress: Progress = None
    ) -> int:
        """Restores an object with its mode and time, whole or not at all. Returns its size."""
        return self._read(name, lambda opened: opened.save(path, overwrite, progress))

    def reader(self, name: Name) -> Reader:
        """Opens the current version of an object as a binary file."""
        return Reader(lambda: self._store.object(encoded(name)))

    def _read(self, name: Name, read: Callable[[_native.Object], _T]) -> _T:
        for _ in range(_RETRIES):
            try:
                return read(self._store.object(encoded(name)))
            except ReplacedError:
                continue
        return read(self._store.object(encoded(name)))

    def stat(self, name: Name) -> ObjectInfo:
        """An object's metadata, with no content read."""
        return self._store.stat(encoded(name))

    def __contains__(self, name: Name) -> bool:
        try:
            self.stat(name)
        except NotFoundError:
            return False
        return True

    def list(self, prefix: Name = "") -> Iterator[ObjectInfo]:
        """The objects whose names begin with `prefix`, in order and in bounded memory."""
        entries = _pages(self._store.scan(encoded(prefix), False))
        return (entry for entry in entries if isinstance(entry, ObjectInfo))

    def list_folder(self, prefix: Name = "") -> Iterator[ObjectInfo | str]:
        """As `list`, but names with a slash after `prefix` come as one str for each folder."""
        return _pages(self._store.scan(encoded(prefix), True))

    def put_tree(
        self,
        name: Name,
        path: Path,
        *,
        delete: bool = False,
        exclude: Sequence[str] = (),
        progress: Progress = None,
    ) -> TreeReport:
        """Stores a directory under `name`, and skips what is unchanged.

        `delete` also removes the objects whose files have gone. `exclude` has lines as in a
        `.gitignore`. If some files fail it does the rest, and then raises IncompleteTreeError.
        """
        patterns = [*_several("exclude", exclude)]
        report = self._store.put_tree(encoded(name), path, delete, patterns, progress)
        _warn_if_missed(report.missed)
        return _completed(report)

    def get_tree(
        self, name: Name, path: Path, *, overwrite: bool = False, progress: Progress = None
    ) -> TreeReport:
        """Restores the objects under `name` into a directory. It fails as `put_tree` does."""
        return _completed(self._store.get_tree(encoded(name), path, overwrite, progress))

    def status(self) -> Health:
        """The state of the nodes and the margin of safety, with no content read."""
        return self._store.verify(b"", True, None)

    def verify(self, prefix: Name = "", *, progress: Progress = None) -> Health:
        """Reads and checks every packet, and writes nothing. Damage is in the result."""
        return self._store.verify(encoded(prefix), False, progress)

    def repair(
        self,
        nodes: Iterable[int] = (),
        *,
        quick: bool = False,
        time_limit: float | None = None,
        progress: Progress = None,
    ) -> RepairReport:
        """Rebuilds lost nodes and heals damage, beside reads and writes. Look at `complete`.

        `nodes` names those to rebuild, as a new disk needs. `quick` reads only what that takes.
        After `time_limit` seconds the scrub stops, and the next one goes on from there.
        """
        return self._store.repair([*nodes], quick, time_limit, progress)

    def __reduce__(self) -> tuple[type[Self], tuple[Opening]]:
        return type(self), (self._opening,)

    def __repr__(self) -> str:
        return f"<lrrc.Store at {self.path!r}>"


def _putting(name: Name, overwrite: bool, attributes: Mapping[str, str] | None) -> Putting:
    return Putting(encoded(name), overwrite, dict(attributes or {}))


def _several(parameter: str, items: Sequence[_T]) -> Sequence[_T]:
    if isinstance(items, str):
        raise _of_kind("invalid_input", f"`{parameter}` takes a list, not one string")
    return items


def _pages(scan: _native.Scan) -> Iterator[ObjectInfo | str]:
    # Many callers want only the first entry.
    most = 1
    while page := scan.next_page(most):
        yield from page
        most = min(8 * most, _LONGEST_PAGE)


def _completed(report: TreeReport) -> TreeReport:
    if report.complete:
        return report
    causes = "".join(f"\n  {failed.error}" for failed in report.failed[:10])
    error = IncompleteTreeError(
        f"{len(report.failed)} of the tree's entries failed:{causes}"
        if report.failed
        else "too few nodes are at hand to know of every entry of the tree"
    )
    error.report = report
    raise error
