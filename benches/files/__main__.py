"""Times the release binary on real files against cp, cat, zfec and a floor program.

    cargo build --release && python3 benches/files [SECTION...]

Needs Linux and GNU time. Each section is a few races: a warm-up round, then interleaved rounds.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import floor
from race import Job, race, remove, run

MIB: int = 1 << 20


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.binary: Path = options.lrrc
        self.rounds: int = options.rounds
        self.threads: int = options.threads
        self.size: int = options.mib * MIB
        self.layouts: list[str] = options.layouts
        self.dir: Path = scratch
        self.store: Path = scratch / "store"
        self.out: Path = scratch / "out"

    def lrrc(self, *words: str | Path | int) -> float:
        return run(self.binary, *words, "--quiet", "--threads", self.threads)

    def source(self, size: int) -> Path:
        path = self.dir / f"source-{size}"
        if not path.exists():
            block = random.Random(1).randbytes(MIB + 13)
            with path.open("wb") as file:
                while file.tell() < size:
                    file.write(block[: size - file.tell()])
        return path

    def shape(self, layout: str) -> dict[str, float]:
        text = subprocess.check_output([self.binary, "layout", layout, "--json"])
        shape: dict[str, float] = json.loads(text)[0]
        return shape

    def fill(self, layout: str, store: Path) -> Path:
        remove(store)
        self.lrrc("encode", store, self.source(self.size), "--name", "f", "--layout", layout)
        return store

    def cp(self, source: Path, name: str = "cp") -> Job:
        return Job(name, partial(run, "cp", "--reflink=never", source, self.out), [self.out])

    def encoder(self, source: Path, layout: str, *flags: str) -> Job:
        work = partial(self.lrrc, "encode", self.out, source, "--layout", layout, *flags)
        return Job(" ".join(["encode", layout, *flags]), work, [self.out])

    def floors(self, source: Path, layout: str, sync: bool) -> list[Job]:
        shape = self.shape(layout)
        files = int(shape["n"])
        each = int(source.stat().st_size * shape["overhead"] / files)
        spread = partial(floor.spread, source, self.out, files, each)
        return [
            Job(
                f"floor, {method.chunk >> 10} KiB" + ", direct" * method.direct,
                partial(spread, method, sync, self.threads),
                [self.out],
            )
            for method in (floor.DURABLE if sync else floor.BUFFERED)
        ]

    def encode(self) -> None:
        source = self.source(self.size)
        for layout in self.layouts:
            ours = [self.encoder(source, layout, "--no-sync")]
            ours.append(self.encoder(source, layout, "--no-sync", "--no-mmap"))
            race(f"encode {layout}", self.rounds, self.floors(source, layout, False), ours)

    def durable(self) -> None:
        source = self.source(self.size)
        for layout in self.layouts:
            ours = [self.encoder(source, layout)]
            race(f"encode {layout}, durably", self.rounds, self.floors(source, layout, True), ours)

    def peers(self) -> None:
        source = self.source(self.size)
        # Twice in a row: a virtual machine may have given the memory for the output back to its
        # host while the smaller and slower jobs ran, and the first run then pays to get it again.
        ours = [self.encoder(source, "exact", "--no-sync") for _ in range(2)]
        ours[1].name = "the same again"
        if shutil.which("zfec"):

            def zfec() -> float:
                self.out.mkdir()
                return run("zfec", "-q", "-k", 2, "-m", 6, "-p", "f", "-d", self.out, source)

            ours.append(Job("zfec -k 2 -m 6", zfec, [self.out]))
        else:
            print("\nzfec is not installed (pip install zfec), and is left out")
        race("encode against cp and zfec", self.rounds, [self.cp(source)], ours)

    def decode(self) -> None:
        source = self.source(self.size)
        for layout in self.layouts:
            shape, degraded = self.shape(layout), self.fill(layout, self.dir / "degraded")
            # The first nodes hold the content as it is, so their loss costs the most arithmetic.
            remove(*(degraded / f"node-{i + 1}" for i in range(int(shape["n"] - shape["k"]))))
            ours = [
                Job(
                    name,
                    partial(self.lrrc, "decode", store, "f", "-o", self.out, "--no-sync"),
                    [self.out],
                    after=partial(run, "cmp", source, self.out),
                )
                for name, store in [("healthy", self.fill(layout, self.store)), ("n-k lost", degraded)]
            ]
            race(f"decode {layout}", self.rounds, [self.cp(source)], ours)
            remove(degraded)

    def repairer(self, store: Path, layout: str, node: int) -> Job:
        lost, kept = store / f"node-{node}", self.dir / "kept"

        def repair() -> float:
            lost.rename(kept)
            return self.lrrc("repair", store, "--node", node, "--no-sync")

        def restore() -> None:
            remove(kept)
            os.sync()

        return Job(f"repair {layout}, node {node}", repair, after=restore)

    def repair(self) -> None:
        classic = self.fill("rs:2+4", self.dir / "classic")
        for layout in self.layouts:
            self.fill(layout, self.store)
            shard = next(self.store.glob("node-6/objects/*/*.shard"))
            ours = [self.repairer(self.store, layout, node) for node in (1, 4)]
            ours.append(self.repairer(classic, "rs:2+4", 4))
            race(f"repair {layout}", self.rounds, [self.cp(shard, "cp of a shard")], ours)
        remove(classic)

    def verify(self) -> None:
        shards = sorted(self.fill("exact", self.store).glob("node-*/objects/*/*.shard"))
        ours = [Job("verify", partial(self.lrrc, "verify", self.store))]
        race("verify", self.rounds, [Job("cat of the shards", partial(run, "cat", *shards))], ours)

    def scale(self) -> None:
        for size in (self.size, 10 * self.size):
            source = self.source(size)
            ours = [self.encoder(source, "exact", "--no-sync")]
            race(f"encode {size // MIB} MiB", self.rounds, self.floors(source, "exact", False), ours)

    def tree(self, count: int) -> Path:
        root = self.dir / f"tree-{count}"
        if not root.exists():
            for index in range(count):
                folder = root / str(index // 1000)
                folder.mkdir(parents=True, exist_ok=True)
                (folder / str(index)).write_bytes(random.Random(index).randbytes(4096))
        return root

    def small(self) -> None:
        tree = self.tree(10_000)

        def copies() -> None:
            self.out.mkdir()
            for copy in range(6):
                run("cp", "-r", tree, self.out / str(copy))
            os.sync()

        peers = [Job("cp -r six times, sync", copies, [self.out])]
        race("10,000 files of 4 KiB, durably", self.rounds, peers, [self.encoder(tree, "exact")])

    def many(self) -> None:
        for count in (10_000, 100_000):
            tree = self.tree(count)
            remove(self.store)
            self.lrrc("encode", self.store, tree)
            repair = Job("repair", partial(self.lrrc, "repair", self.store))
            repair.after = partial(remove, self.store / "node-4")
            ours = [self.encoder(tree, "exact"), Job("ls", partial(self.lrrc, "ls", self.store)), repair]
            race(f"{count:,} files of 4 KiB", self.rounds, [], ours)


SECTIONS: dict[str, Callable[[Bench], None]] = {
    section.__name__: section
    for section in (
        Bench.encode,
        Bench.durable,
        Bench.peers,
        Bench.decode,
        Bench.repair,
        Bench.verify,
        Bench.scale,
        Bench.small,
        Bench.many,
    )
}


def main() -> None:
    root = Path(__file__).resolve().parents[2]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--lrrc", type=Path, default=root / "target/release/lrrc")
    parser.add_argument("--dir", type=Path, default=root / "target", help="the disk to measure")
    parser.add_argument("--mib", type=int, default=1024, help="the size of the large file")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--layouts", nargs="+", default=["exact", "mbr"])
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    for name in options.sections or SECTIONS:
        with tempfile.TemporaryDirectory(dir=options.dir) as scratch:
            SECTIONS[name](Bench(options, Path(scratch)))


if __name__ == "__main__":
    main()
