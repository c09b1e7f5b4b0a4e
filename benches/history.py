"""Measures what history costs a nightly mirror, and how storing and deleting a tree grow.

    cargo build --release && python3 benches/history.py target/release/lrrc [--files N]

Needs Linux and GNU time. Nothing is synced.
"""

import argparse
import os
import random
import tempfile
from functools import partial
from pathlib import Path

from files.race import Job, race, remove, run

MIB: int = 1 << 20
FILE_BYTES: int = 4096
FOLDER_FILES: int = 1000
VERSIONS: int = 10


def write_tree(root: Path, files: int, seed: int, size: int) -> None:
    dice = random.Random(seed)
    for index in range(files):
        folder = root / str(index // FOLDER_FILES)
        if index % FOLDER_FILES == 0:
            folder.mkdir(parents=True, exist_ok=True)
        (folder / str(index)).write_bytes(dice.randbytes(size))


def stored_bytes(store: Path) -> int:
    return sum(path.stat().st_size for path in store.glob("*/objects/*/*"))


def written_so_far() -> int:
    """The bytes that this process and its finished children have passed to write calls."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["wchar"])


class Bench:
    def __init__(self, binary: Path, scratch: Path) -> None:
        self.binary: Path = binary
        self.dir: Path = scratch

    def lrrc(self, *words: str | Path) -> float:
        return run(self.binary, "--quiet", "--no-sync", *words)

    def new_store(self, name: str) -> Path:
        store = self.dir / name
        self.lrrc("init", store, "--layout", "rs:4+2")
        self.lrrc("config", store, "--keep", "30d")
        return store

    def show(self, what: str, content: int, *words: str | Path) -> None:
        before, began = written_so_far(), os.times().elapsed
        peak = self.lrrc(*words)
        written, seconds = written_so_far() - before, os.times().elapsed - began
        print(
            f"  {what:24} {seconds:6.2f} s {written / MIB:8.1f} MiB written, "
            f"{written / content:6.3f} of the content, {peak:4.0f} MiB of memory",
            flush=True,
        )

    def nights(self, files: int, size: int) -> None:
        print(f"\n{files:,} files of {size >> 10} KiB, rs:4+2; bytes are counted on all six nodes")
        source, store, content = self.dir / "source", self.new_store("store"), files * size
        mirror: list[str | Path] = ["encode", store, source, "--delete"]
        write_tree(source / "top", files, 0, size)
        self.show("the first night", content, *mirror)
        before = stored_bytes(store)
        self.show("an unchanged night", content, *mirror)
        print(f"  it added {stored_bytes(store) - before} bytes")
        (source / "top").rename(source / "renamed")
        self.show("the top folder renamed", content, *mirror)
        self.show("rm -r", content, "rm", store, "-r", "source")
        self.show("rm -r --purge", content, "rm", store, "-r", "source", "--purge")
        remove(source, store)

    def versions(self, files: int, rounds: int) -> None:
        source = self.dir / "source"
        one, ten = self.new_store("one"), self.new_store("ten")
        write_tree(source, files, 0, size=100)
        self.lrrc("encode", one, source)
        for _ in range(VERSIONS):
            self.lrrc("encode", ten, source, "--force")
        middle = files // 2
        folder = f"source/{middle // FOLDER_FILES}/"
        commands = {
            "a get": ("decode", [f"{folder}{middle}", "-o", "-"]),
            "a folder's listing": ("ls", [folder]),
        }
        for title, (command, words) in commands.items():
            with_one = Job("one version", partial(self.lrrc, command, one, *words))
            with_ten = Job("ten versions", partial(self.lrrc, command, ten, *words))
            race(f"{title} among {files:,} files", rounds, [with_one], [with_ten])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lrrc", type=Path)
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=31)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.lrrc.resolve(), Path(scratch))
        bench.nights(options.files // 100, MIB)
        bench.nights(options.files // 10, FILE_BYTES)
        bench.nights(options.files, FILE_BYTES)
        bench.versions(options.files, options.rounds)


if __name__ == "__main__":
    main()
