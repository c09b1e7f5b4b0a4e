#!/usr/bin/env python3
"""Content that comes and goes as a stream, and jobs beside the last release, with a warm cache.

    cargo build --release --all-features && benches/streams.py [SECTION...]

Needs Linux and GNU time, and for `gateway` curl and botocore. Each race is a warm-up round, then
interleaved rounds.
"""

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from files.race import Job, race, remove, run

MIB: int = 1 << 20
SLOW_LINK: float = 4e6


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.binary: Path = options.lrrc.resolve()
        self.released: Path | None = options.released
        self.layouts: list[str] = options.layouts
        self.rounds: int = options.rounds
        self.mib: int = options.mib
        self.dir: Path = scratch
        self.store: Path = scratch / "store"
        self.out: Path = scratch / "out"

    def lrrc(self, *words: str | Path | int) -> float:
        return run(self.binary, "--quiet", "--no-sync", *words)

    def source(self, mib: int) -> Path:
        source, block = self.dir / "source", random.Random(1).randbytes(MIB + 13)
        with source.open("wb") as file:
            for _ in range(mib):
                file.write(block)
            file.truncate(mib * MIB)
        return source

    def pipe(self) -> None:
        """The copy through the pipe is `cat`'s work and the system's, so it is timed alone too."""
        source = self.source(self.mib)
        for layout in self.layouts:
            from_file = partial(self.lrrc, "encode", self.out, source, "--layout", layout)
            encode = f'"$0" encode -q --no-sync "$2" - --name f --layout {layout}'
            lines = {
                "from standard input": f'{encode} <"$1"',
                "from a pipe": f'cat "$1" | {encode}',
                "the pipe alone": 'cat "$1" | cat >/dev/null',
            }
            shell = {name: partial(run, "sh", "-c", line, self.binary, source, self.out) for name, line in lines.items()}
            ours = [Job(name, work, [self.out]) for name, work in shell.items()]
            race(f"encode {layout}", self.rounds, [Job("from a file", from_file, [self.out])], ours)

    def gateway(self) -> None:
        """Both write the content to a file or a socket. The client's own CPU is not counted."""
        from gateway import ENVIRONMENT, Server

        source = self.source(self.mib)
        for layout in self.layouts:
            remove(self.store)
            self.lrrc("encode", self.store, source, "--name", "bench/f", "--layout", layout)
            remove(self.store / "node-1", self.store / "node-2")
            command = [str(self.binary), "gateway", str(self.store), "--listen=127.0.0.1:39417", "--read-only"]
            with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
                try:
                    time.sleep(0.5)
                    server = Server("lrrc", "127.0.0.1:39417", process)
                    rounds = [self.cpu_of_both(process.pid, partial(server.get, "/bench/f")) for _ in range(self.rounds)]
                finally:
                    process.kill()
            served, decoded = (statistics.median(seconds) for seconds in zip(*rounds))
            print(f"{layout}, two nodes lost: a get takes {served:.2f} s of CPU, {served / decoded:.2f} times a decode's")

    def cpu_of_both(self, gateway: int, get: Callable[[], float]) -> tuple[float, float]:
        def of_gateway() -> float:
            fields = Path(f"/proc/{gateway}/stat").read_text().rsplit(")", 1)[1].split()
            return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

        before = of_gateway()
        get()
        served = of_gateway() - before
        start = os.times()
        self.lrrc("decode", self.store, "bench/f", "-o", self.out)
        end = os.times()
        remove(self.out)
        return served, end.children_user + end.children_system - start.children_user - start.children_system

    def links(self) -> None:
        """All six nodes are ssh hosts, run here, and the first two are behind 4 MB/s."""
        source = self.source(self.mib // 4)
        os.environ["LRRC_SSH"] = f"{sys.executable} {Path(__file__).resolve()} --relay"
        os.environ["LRRC_REMOTE_COMMAND"] = str(self.binary)
        for index, layout in enumerate(["exact", "rs:4+2"]):
            nodes = [self.dir / f"n{index}-{number}" for number in range(6)]
            self.lrrc("init", self.dir / f"local{index}", "--layout", layout, *(f"--node={node}" for node in nodes))
            self.lrrc("encode", self.dir / f"local{index}", source)
            hosts = [f"--node=ssh://{'slow' if number < 2 else 'quick'}{node}" for number, node in enumerate(nodes)]
            remove(self.store)
            self.lrrc("init", self.store, *hosts)
            decode = partial(self.lrrc, "decode", self.store, source.name, "-o", self.out)
            check = partial(run, "cmp", source, self.out)
            without = Job("--without 1,2", partial(decode, "--without", 1, "--without", 2), [self.out], check)
            race(f"decode {layout}", self.rounds, [without], [Job("with all", decode, [self.out], check)])

    def release(self) -> None:
        if self.released is None:
            raise SystemExit("the section `release` needs --released")
        tree = self.dir / "tree"
        for index in range(100_000):
            (tree / str(index // 1000)).mkdir(parents=True, exist_ok=True)
            (tree / str(index // 1000) / str(index)).write_bytes(random.Random(index).randbytes(4096))
        for title, source in [("a large file", self.source(self.mib)), ("100,000 small files", tree)]:
            old = self.jobs("released", self.released, source)
            new = self.jobs("this build", self.binary, source)
            for verb in old:
                race(f"{title}: {verb}", self.rounds, [old[verb]], [new[verb]])

    def jobs(self, name: str, binary: Path, source: Path) -> dict[str, Job]:
        store = self.dir / f"{name} {source.name}"
        lrrc = partial(run, binary, "--quiet")
        lrrc("encode", store, source)
        lose = partial(remove, store / "node-4")
        return {
            "encode": Job(name, partial(lrrc, "encode", self.out, source, "--no-sync"), [self.out]),
            "encode, synced": Job(name, partial(lrrc, "encode", self.out, source), [self.out]),
            "decode": Job(name, partial(lrrc, "decode", store, source.name, "-o", self.out, "--no-sync"), [self.out]),
            "verify": Job(name, partial(lrrc, "verify", store)),
            "status": Job(name, partial(lrrc, "status", store)),
            "rebuild": Job(name, partial(lrrc, "repair", store, "--node", 4, "--no-sync"), after=lose),
        }


def relay(host: str, command: list[str]) -> None:
    """Takes the place of ssh."""
    if host != "slow":
        os.execvp("sh", ["sh", "-c", f"exec {' '.join(command)}"])
    with subprocess.Popen(" ".join(command), shell=True, stdout=subprocess.PIPE) as far:
        assert far.stdout
        while chunk := os.read(far.stdout.fileno(), 64 << 10):
            time.sleep(len(chunk) / SLOW_LINK)
            sys.stdout.buffer.write(chunk)
            sys.stdout.buffer.flush()


SECTIONS: dict[str, Callable[[Bench], None]] = {
    section.__name__: section for section in (Bench.pipe, Bench.gateway, Bench.links, Bench.release)
}


def main() -> None:
    if sys.argv[1:2] == ["--relay"]:
        return relay(sys.argv[2], sys.argv[3:])
    root = Path(__file__).resolve().parents[1]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--lrrc", type=Path, default=root / "target/release/lrrc")
    parser.add_argument("--released", type=Path, help="a release build of the last release")
    parser.add_argument("--dir", type=Path, default=root / "target", help="the disk to measure")
    parser.add_argument("--layouts", nargs="+", default=["exact", "rs:4+2", "msr:10+4"])
    parser.add_argument("--mib", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    for name in options.sections or SECTIONS:
        with tempfile.TemporaryDirectory(dir=options.dir) as scratch:
            SECTIONS[name](Bench(options, Path(scratch)))


if __name__ == "__main__":
    main()
