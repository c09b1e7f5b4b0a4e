"""Measures stores of many small files, and a large file beside the last release.

    cargo build --release && python3 benches/catalog.py --released OLD_LRRC [SECTION...]

Needs Linux and GNU time. Each race is a warm-up round, then interleaved rounds.
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from files.race import Job, race, remove, run

MIB: int = 1 << 20
FILE_BYTES: int = 4096
FOLDER_FILES: int = 1000
LARGEST_TREE: int = 100_000


def disk_use(path: Path) -> int:
    """The bytes of the blocks that a directory takes, folders and reserves included."""
    os.sync()
    return int(subprocess.check_output(["du", "-sB1", path]).split()[0])


def evict(store: Path) -> None:
    """Drops a store's shards from the page cache."""
    os.sync()
    for shard in store.rglob("*.shard"):
        with shard.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def show_ratio(what: str, part: float, whole: float, of: str) -> None:
    print(f"  {what:34} {part / MIB:9.1f} MiB {part / whole:6.3f}x {of}", flush=True)


def file_name(index: int) -> str:
    return f"{index // FOLDER_FILES}/{index}"


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.new: Path = options.lrrc
        self.released: Path = options.released
        self.rounds: int = options.rounds
        self.files: int = options.files
        self.objects: int = options.objects
        self.mib: int = options.mib
        self.dir: Path = scratch
        self.store: Path = scratch / "store"
        self.out: Path = scratch / "out"

    def lrrc(self, *words: str | Path | int) -> float:
        return run(self.new, "--quiet", *words)

    def report(self, *words: str | Path) -> str:
        return subprocess.check_output([self.new, "--quiet", "--json", *words], text=True)

    def tree(self, count: int, size: int) -> Path:
        root, dice = self.dir / "tree", random.Random(1)
        for index in range(count):
            path = root / file_name(index)
            if index % FOLDER_FILES == 0:
                path.parent.mkdir(parents=True)
            path.write_bytes(dice.randbytes(size))
        return root

    def small(self) -> None:
        tree, title = self.tree(self.files, FILE_BYTES), f"{self.files:,} files of 4 KiB"

        def copy() -> None:
            run("cp", "-r", "--reflink=never", tree, self.out)
            os.sync()

        encode = Job("encode, synced", partial(self.lrrc, "encode", self.out, tree), [self.out])
        race(title, self.rounds, [Job("cp -r, sync", copy, [self.out])], [encode])

        self.lrrc("encode", self.store, tree)
        if (unchanged := json.loads(self.report("encode", self.store, tree))["files"]) != 0:
            raise SystemExit(f"a second encode stored {unchanged} files again")
        # Asking for the time makes find look at each file, as encode must.
        find = Job("find -printf %T@", partial(run, "find", tree, "-printf", "%T@"))
        again = Job("encode", partial(self.lrrc, "encode", self.store, tree))
        race(f"{title}, unchanged", self.rounds, [find], [again])

        print(f"\n{title}, space and traffic")
        full = disk_use(self.store)
        overhead = json.loads(self.report("layout", "exact"))[0]["overhead"]
        show_ratio("on disk", full, overhead * self.files * FILE_BYTES, "the layout's own")
        self.rebuild_a_node()
        self.delete_nine_in_ten()
        show_ratio("nine in ten deleted, and a repair", disk_use(self.store), full, "of before")

    def rebuild_a_node(self) -> None:
        node = self.store / "node-4"
        held = sum(path.stat().st_size for path in node.glob("objects/*/*"))
        remove(node)
        moved = json.loads(self.report("repair", self.store, "--node", "4"))["bytes_transferred"]
        # The report counts packets. The node is also sent a copy of the catalog.
        moved += sum(path.stat().st_size for path in node.glob("objects/00/00-*"))
        show_ratio("moved to rebuild node 4", moved, held, "what it held")

    def delete_nine_in_ten(self) -> None:
        """From every folder, so that each pack keeps some of its objects."""
        names = [f"tree/{file_name(index)}" for index in range(self.files) if index % 10]
        per_command = 20_000
        for start in range(0, len(names), per_command):
            self.lrrc("rm", self.store, *names[start : start + per_command])
        self.lrrc("repair", self.store)

    def memory(self) -> None:
        files = min(self.objects, LARGEST_TREE)
        tree, copies, peak = self.tree(files, 100), self.objects // files, 0.0
        for copy in range(copies):
            peak = max(peak, self.lrrc("encode", self.store, tree, "--name", copy, "--no-sync"))
        print(f"\npeak memory with {files * copies:,} files of 100 bytes")
        print(f"  {f'encode of {files:,}':34} {peak:5.0f} MiB")
        commands: dict[str, list[str | Path]] = {
            "put": ["encode", self.store, tree / file_name(0), "--name", "new"],
            "get": ["decode", self.store, f"0/{file_name(files // 2)}", "-o", self.out],
            "a folder's listing": ["ls", self.store, "0/0/"],
            "status": ["status", self.store],
            "verify": ["verify", self.store],
            "repair": ["repair", self.store],
        }
        for name, words in commands.items():
            print(f"  {name:34} {self.lrrc(*words):5.0f} MiB", flush=True)
        remove(self.store / "node-4")
        print(f"  {'repair of a lost node':34} {self.lrrc('repair', self.store):5.0f} MiB")

    def large_file(self) -> Path:
        source, block = self.dir / "source", random.Random(1).randbytes(MIB + 13)
        with source.open("wb") as file:
            for _ in range(self.mib):
                file.write(block)
            file.truncate(self.mib * MIB)
        return source

    def jobs(self, name: str, binary: Path, layout: str, source: Path) -> list[Job]:
        """Encode, decode, and the repair of a node. Only the second syncs, and the last reads the disk."""
        store, kept = self.dir / name, self.dir / "kept"
        lrrc = partial(run, binary, "--quiet")
        lrrc("encode", store, source, "--layout", layout)
        encode = partial(lrrc, "encode", self.out, source, "--layout", layout)
        decode = partial(lrrc, "decode", store, source.name, "-o", self.out, "--no-sync")

        def repair() -> float:
            (store / "node-4").rename(kept)
            return lrrc("repair", store, "--node", 4, "--no-sync")

        def cool() -> None:
            remove(kept)
            evict(store)

        return [
            Job(name, partial(encode, "--no-sync"), [self.out]),
            Job(name, encode, [self.out]),
            Job(name, decode, [self.out], after=partial(run, "cmp", source, self.out)),
            Job(name, repair, after=partial(remove, kept)),
            Job(name, repair, after=cool),
        ]

    def race_jobs(self, title: str, peers: list[Job], ours: list[Job]) -> None:
        verbs = ["encode", "encode, synced", "decode", "repair of node 4", "the same, cold"]
        for verb, peer, our in zip(verbs, peers, ours, strict=True):
            race(f"{self.mib:,} MiB, {title}: {verb}", self.rounds, [peer], [our])

    def large(self) -> None:
        source = self.large_file()
        released = self.jobs("released", self.released, "exact", source)
        self.race_jobs("exact", released, self.jobs("this build", self.new, "exact", source))

    def msr(self) -> None:
        source = self.large_file()
        rs, msr = (self.jobs(name, self.new, name, source) for name in ("rs:10+4", "msr:10+4"))
        self.race_jobs("14 nodes", rs, msr)


SECTIONS: dict[str, Callable[[Bench], None]] = {
    section.__name__: section for section in (Bench.small, Bench.memory, Bench.large, Bench.msr)
}


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def main() -> None:
    root = Path(__file__).resolve().parents[1]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--lrrc", type=Path, default=root / "target/release/lrrc")
    parser.add_argument("--released", type=Path, help="a release build of the last release")
    parser.add_argument("--dir", type=Path, default=root / "target", help="the disk to measure")
    parser.add_argument("--files", type=positive, default=100_000, help="for `small`")
    parser.add_argument("--objects", type=positive, default=1_000_000, help="for `memory`")
    parser.add_argument("--mib", type=positive, default=1024, help="for `large` and `msr`")
    parser.add_argument("--rounds", type=positive, default=5)
    options = parser.parse_args()
    sections = options.sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    if "large" in sections and options.released is None:
        parser.error("the section `large` needs --released")
    for name in sections:
        with tempfile.TemporaryDirectory(dir=options.dir) as scratch:
            SECTIONS[name](Bench(options, Path(scratch)))


if __name__ == "__main__":
    main()
