"""The floor for encoding: read a file and write as many bytes to as many files, with no coding."""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Method:
    """One way to write. The floor is the fastest of those tried."""

    chunk: int
    flush_early: bool = False
    direct: bool = False


BUFFERED: list[Method] = [Method(256 << 10), Method(2 << 20)]
DURABLE: list[Method] = [
    Method(2 << 20, flush_early=True),
    Method(4 << 20, direct=True),
]


def spread(
    source: Path, target: Path, files: int, each: int, method: Method, sync: bool, threads: int
) -> None:
    """Writes `each` bytes to each of `files` files, straight from a map of `source`."""
    target.mkdir()
    flags = os.O_WRONLY | os.O_CREAT | (os.O_DIRECT if method.direct else 0)
    outputs = [os.open(target / str(index), flags) for index in range(files)]
    each -= each % 4096
    with source.open("rb") as file:
        view = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    # Files take turns through the source, so all of it is read, and each part while in cache.
    span = len(view) - len(view) % method.chunk

    def write(thread: int) -> None:
        for step, offset in enumerate(range(0, each, method.chunk)):
            for index in range(thread, files, threads):
                lanes = -(-span // each)
                start = (step * lanes + index % lanes) * method.chunk % span
                size = min(method.chunk, each - offset)
                os.pwrite(outputs[index], view[start : start + size], offset)
                if method.flush_early:
                    os.posix_fadvise(outputs[index], offset, size, os.POSIX_FADV_DONTNEED)
        if sync:
            for output in outputs[thread::threads]:
                os.fsync(output)

    for output in outputs:
        os.posix_fallocate(output, 0, each)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(write, range(threads)))
    for output in outputs:
        os.close(output)
