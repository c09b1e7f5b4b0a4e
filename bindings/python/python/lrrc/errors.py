"""What can go wrong. Every exception is an `Error`, and also a built-in one where that fits."""

import errno
import warnings
from collections.abc import Sequence

from .reports import NodeStatus, TreeReport


class Error(Exception):
    """Any error of lrrc."""


class InvalidInputError(Error, ValueError):
    """An argument is wrong or past a limit. Nothing was changed."""


class UnrecoverableError(Error, OSError):
    """What is at hand is not enough to give the data back. It may be once more nodes are."""

    lost: Sequence[tuple[int, int]] = ()
    """The start and the end of each lost range of an object, where those are known."""


class TooFewError(UnrecoverableError):
    """The codec was given too few sound shards, pieces or nodes."""


class DamagedError(Error, ValueError):
    """A shard, a piece, a plan or a state fails its check."""


class MismatchedError(Error, ValueError):
    """Shards or pieces are of different data, layouts, plans or states."""


class NotFoundError(Error, FileNotFoundError):
    """No object has this name. Lost data is never this."""


class AlreadyExistsError(Error, FileExistsError):
    """The object, or the store, is there already."""


class NotAStoreError(Error, OSError):
    """No store could be opened or made at the path."""


class NodesUnavailableError(Error, OSError):
    """Too many nodes are away for a write to be safe."""


class LockedError(Error, OSError):
    """Another process has held the store's lock for longer than `lock_wait`."""


class ReplacedError(Error, OSError):
    """The object was replaced or deleted while it was being read. Open it again."""


class SourceChangedError(Error, OSError):
    """A file changed while it was being stored, and was not stored."""


class NewerFormatError(Error, OSError):
    """A later release of lrrc wrote the store."""


class SystemCallError(Error, OSError):
    """The system refused to read or write a file. `errno` has its number, if it gave one."""


class IncompleteTreeError(Error, OSError):
    """Part of a tree failed, and the rest was done."""

    report: TreeReport


class DegradedWarning(UserWarning):
    """A write is durable, but some nodes missed it. A repair gives it to them."""


_KINDS: dict[str, type[Error]] = {
    "damaged": DamagedError,
    "exists": AlreadyExistsError,
    "invalid_input": InvalidInputError,
    "io": SystemCallError,
    "locked": LockedError,
    "mismatched": MismatchedError,
    "newer_format": NewerFormatError,
    "nodes_unavailable": NodesUnavailableError,
    "not_a_store": NotAStoreError,
    "not_found": NotFoundError,
    "replaced": ReplacedError,
    "source_changed": SourceChangedError,
    "too_few": TooFewError,
    "unrecoverable": UnrecoverableError,
}
_ERRNOS = {"exists": errno.EEXIST, "not_found": errno.ENOENT}


def _of_kind(kind: str, message: str, number: int | None = None) -> Error:
    error = _KINDS.get(kind, Error)(message)
    if isinstance(error, OSError):
        error.errno = number or _ERRNOS.get(kind)
    return error


def _warn_if_missed(missed: Sequence[NodeStatus]) -> None:
    if missed:
        nodes = ", ".join(f"node {status.node} is {status.state}" for status in missed)
        warnings.warn(f"written, but {nodes}; repair the store", DegradedWarning, stacklevel=3)
