"""What calls give back. Later releases may add fields."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

_EPOCH = datetime.fromtimestamp(0, UTC)


@dataclass(frozen=True, kw_only=True, slots=True)
class ShardInfo:
    """What a shard says of itself, and of the whole data: its length and its CRC-64/NVME."""

    layout: str
    node: int
    length: int
    checksum: int


@dataclass(frozen=True, kw_only=True, slots=True)
class ObjectInfo:
    """What the catalog knows of an object."""

    name: str
    size: int
    kind: str
    """One of "file", "directory" and "symlink", whose content is its target."""
    mode: int
    modified_ns: int
    version: str
    """Differs for every write."""
    checksum: int
    """CRC-64/NVME of the content."""
    attributes: dict[str, str]

    @property
    def modified(self) -> datetime:
        """The modification time, in UTC."""
        return _EPOCH + timedelta(microseconds=self.modified_ns // 1000)


@dataclass(frozen=True, kw_only=True, slots=True)
class NodeStatus:
    """A node, and its state as `lrrc status` names it, such as "online" or "missing"."""

    node: int
    location: str
    state: str
    detail: str


@dataclass(frozen=True, kw_only=True, slots=True)
class Written:
    """An object that is now durable."""

    info: ObjectInfo
    replaced: bool
    missed: list[NodeStatus]
    """The nodes that lack it until a repair."""


@dataclass(frozen=True, kw_only=True, slots=True)
class NodeHealth:
    """A node, with the number of objects that are missing, stale or damaged on it."""

    status: NodeStatus
    healthy: bool
    missing: int
    stale: int
    damaged: int
    used_bytes: int
    free_bytes: int | None


@dataclass(frozen=True, kw_only=True, slots=True)
class ObjectHealth:
    """An object with something wrong."""

    name: str
    problems: list[tuple[int, str]]
    """Each node that has trouble with it, and the kind of trouble."""
    lost: list[tuple[int, int]]
    """The start and the end of each range that cannot be recovered."""
    bearable_losses: int | None


@dataclass(frozen=True, kw_only=True, slots=True)
class Health:
    """What a check found."""

    healthy: bool
    """Whether the store has all its redundancy."""
    bearable_losses: int | None
    """Everything survives the loss of this many more nodes. None if something is lost already."""
    nodes: list[NodeHealth]
    objects: list[ObjectHealth]
    """Only those with a problem."""
    objects_checked: int
    content_bytes: int
    usable_free_bytes: int | None
    notes: list[str]


@dataclass(frozen=True, kw_only=True, slots=True)
class RepairReport:
    """What a repair did."""

    complete: bool
    """Whether nothing is lost and no node is unfinished."""
    nodes: list[int]
    """The nodes that it changed."""
    helpers: dict[int, int]
    """The bytes that each helper sent."""
    bytes_read: int
    bytes_transferred: int
    bytes_written: int
    objects_repaired: int
    scrub_finished: bool
    lost: list[ObjectHealth]
    unfinished: list[NodeStatus]
    notes: list[str]


@dataclass(frozen=True, kw_only=True, slots=True)
class Skipped:
    """An entry of a tree that was left out, and why."""

    name: str
    error: Exception


@dataclass(frozen=True, kw_only=True, slots=True)
class TreeReport:
    """What was done for a tree. The first four numbers count what was written."""

    files: int
    directories: int
    symlinks: int
    bytes: int
    unchanged: int
    deleted: int
    excluded: int
    complete: bool
    failed: list[Skipped]
    ignored: list[Skipped]
    """Sockets, pipes and devices, which a store does not keep."""
    missed: list[NodeStatus]
