"""The arguments that the native module takes."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from typing_extensions import Buffer as Buffer  # noqa: PLC0414
else:
    # The standard library has this from Python 3.12 on.
    Buffer = object

Name: TypeAlias = str | bytes
Path: TypeAlias = str | os.PathLike[str]
Progress: TypeAlias = Callable[[int, int], object] | None


@dataclass(frozen=True)
class Opening:
    path: str
    sync: bool
    timeout: float | None
    lock_wait: float | None


@dataclass(frozen=True)
class Putting:
    name: bytes
    overwrite: bool
    attributes: dict[str, str]


def encoded(name: Name) -> bytes:
    if isinstance(name, str):
        return name.encode("utf-8", "surrogateescape")
    if isinstance(name, bytes):
        return name
    raise TypeError(f"a name is a str or bytes, not {type(name).__name__}")
