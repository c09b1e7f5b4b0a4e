"""Erasure coding with cheap repair.

`Codec` turns bytes into shards that you keep yourself. `Store` keeps named objects on disks, ssh
hosts and buckets. With fsspec installed, `lrrc://` names the objects of a store.

    codec = lrrc.Codec("msr:10+4")
    shards = codec.encode(data)
    assert codec.decode(shards[3:13]) == data
"""

from . import _native
from ._native import Codec, RepairPlan, check_shard
from .errors import (
    AlreadyExistsError,
    DamagedError,
    DegradedWarning,
    Error,
    IncompleteTreeError,
    InvalidInputError,
    LockedError,
    MismatchedError,
    NewerFormatError,
    NodesUnavailableError,
    NotAStoreError,
    NotFoundError,
    ReplacedError,
    SourceChangedError,
    SystemCallError,
    TooFewError,
    UnrecoverableError,
)
from .files import Reader, Writer
from .reports import (
    Health,
    NodeHealth,
    NodeStatus,
    ObjectHealth,
    ObjectInfo,
    RepairReport,
    ShardInfo,
    Skipped,
    TreeReport,
    Written,
)
from .store import Store

__version__: str = _native.VERSION

__all__ = [
    "AlreadyExistsError",
    "Codec",
    "DamagedError",
    "DegradedWarning",
    "Error",
    "Health",
    "IncompleteTreeError",
    "InvalidInputError",
    "LockedError",
    "MismatchedError",
    "NewerFormatError",
    "NodeHealth",
    "NodeStatus",
    "NodesUnavailableError",
    "NotAStoreError",
    "NotFoundError",
    "ObjectHealth",
    "ObjectInfo",
    "Reader",
    "RepairPlan",
    "RepairReport",
    "ReplacedError",
    "ShardInfo",
    "Skipped",
    "SourceChangedError",
    "Store",
    "SystemCallError",
    "TooFewError",
    "TreeReport",
    "UnrecoverableError",
    "Writer",
    "Written",
    "check_shard",
]
