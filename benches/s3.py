#!/usr/bin/env python3
"""Bucket nodes behind delay, a limit on writes to a key, and a slow link.

    cargo build --release -p lrrc -p lrrc-interop --bin lrrc --example s3-server
    benches/s3.py LRRC S3_SERVER [round-trips] [one-write-a-second] [slow-link]
    benches/s3.py LRRC S3_SERVER requests --released OLD_LRRC

Each part makes a store on six buckets, and the run fails if one misses its target. `slow-link` needs
root and Debian's iproute2: it runs in a network namespace of its own, whose loopback `tc` slows.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

CREDENTIALS = {
    "LOOPBACK_ACCESS_KEY_ID": "loopback-key",
    "LOOPBACK_SECRET_ACCESS_KEY": "loopback-secret",
}
ROUNDS = 7


@dataclass
class Programs:
    lrrc: Path
    server: Path


@dataclass
class Store:
    lrrc: list[str]
    folder: Path
    # Where the server keeps the files of each node.
    nodes: list[Path]
    server: subprocess.Popen[str]

    def requests(self) -> int:
        """Since the last call."""
        assert self.server.stdin and self.server.stdout
        print(file=self.server.stdin, flush=True)
        return int(self.server.stdout.readline())

    def run(self, *arguments: str) -> float:
        """Returns the seconds that the command took."""
        started = time.perf_counter()
        command = [*self.lrrc, "--quiet", *arguments]
        subprocess.run(command, cwd=self.folder, env=CREDENTIALS | {"PATH": os.environ["PATH"]}, check=True)
        return time.perf_counter() - started

    def put(self, number: int) -> float:
        return self.run("encode", "vault", "small", "--name", f"small-{number}")

    def get(self, number: int) -> float:
        return self.run("decode", "vault", f"small-{number}", "-o", f"copy-{number}", "--no-sync")

    def stored_bytes(self) -> int:
        return sum(file.stat().st_size for node in self.nodes for file in node.rglob("*") if file.is_file())


@contextmanager
def store(programs: Programs, *server_options: str, launcher: tuple[str, ...] = ()) -> Iterator[Store]:
    command = [*launcher, str(programs.server), *server_options]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server,
        tempfile.TemporaryDirectory() as folder,
    ):
        assert server.stdout
        buckets = [server.stdout.readline().strip().split(" ", 1) for _ in range(6)]
        made = Store([*launcher, str(programs.lrrc)], Path(folder), [Path(path) for _, path in buckets], server)
        made.run("init", "vault", *(f"--node={location}" for location, _ in buckets))
        (made.folder / "small").write_bytes(os.urandom(4096))
        yield made


def round_trips(programs: Programs, delay_ms: int) -> bool:
    """The commands follow each other at once. What the delay adds to one is its round trips."""
    medians = []
    for delay in (0, delay_ms):
        with store(programs, "--delay", str(delay)) as vault:
            put = statistics.median(vault.put(number) for number in range(ROUNDS))
            get = statistics.median(vault.get(number) for number in range(ROUNDS))
            medians.append((put, get))
    met = True
    for name, most, near, far in zip(("put", "get"), (12, 6), *medians):
        trips = (far - near) * 1000 / delay_ms
        print(f"{name} of 4 KiB: {near:.3f} s, and {far:.3f} s with {delay_ms} ms added: {trips:.1f} round trips")
        met &= round(trips) <= most
    return met


def requests(programs: Programs, released: Path) -> bool:
    """Counts them for a tree of 200 files, of 20 KB to 8 MB."""
    jobs = {"encode": ["tree"], "decode": ["tree", "-o", "copy", "--no-sync"], "status": [], "verify": []}
    counts = []
    for lrrc in (released, programs.lrrc):
        with store(Programs(lrrc, programs.server)) as vault:
            (vault.folder / "tree").mkdir()
            for number in range(200):
                (vault.folder / f"tree/{number}").write_bytes(os.urandom(int(20_000 * 400 ** (number / 199) ** 2)))
            vault.requests()
            counts.append([(vault.run(job, "vault", *words), vault.requests())[1] for job, words in jobs.items()])
    for job, before, now in zip(jobs, *counts):
        print(f"{job} of a tree: {now} requests, and {before} with the last release")
    return all(now <= before for before, now in zip(*counts))


def one_write_a_second(programs: Programs) -> bool:
    with store(programs, "--one-write-a-second") as vault:
        slowest = max(vault.put(number) for number in range(3))
    print(f"slowest of three puts in a row, with one write or delete a second to a key: {slowest:.2f} s")
    return slowest < 3


@contextmanager
def namespace(mbit: int) -> Iterator[tuple[str, ...]]:
    """What to put before a command so that its loopback carries `mbit`, both ways together."""
    name = f"lrrc-bench-{os.getpid()}"
    launcher = ("ip", "netns", "exec", name)
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        for line in (
            "ip link set lo mtu 1500 up",
            f"tc qdisc add dev lo root tbf rate {mbit}mbit burst 32kb latency 400ms",
        ):
            subprocess.run([*launcher, *line.split()], check=True)
        yield launcher
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


def slow_link(programs: Programs, mbit: int, files: int, file_bytes: int) -> bool:
    with namespace(mbit) as launcher, store(programs, launcher=launcher) as vault:
        (vault.folder / "tree").mkdir()
        for number in range(files):
            (vault.folder / f"tree/{number}").write_bytes(os.urandom(file_bytes))
        took = vault.run("encode", "vault", "tree")
        stored = vault.stored_bytes()
    share = stored * 8 / took / (mbit * 1e6)
    print(f"{files} files of {file_bytes} B at {mbit} Mbit/s: {stored} B stored in {took:.1f} s, {share:.1%} of the link")
    return share >= 0.85


def main() -> None:
    parts = ["round-trips", "one-write-a-second", "slow-link"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("lrrc", type=Path)
    parser.add_argument("server", type=Path)
    parser.add_argument("parts", nargs="*", default=parts, help="what to run (default: all)")
    parser.add_argument("--released", type=Path, help="the last release, for the part `requests`")
    parser.add_argument("--delay", type=int, default=30, help="the milliseconds added to each request")
    parser.add_argument("--mbit", type=int, action="append", help="the slow link's rate (default: 10 and 2)")
    parser.add_argument("--files", type=int, default=32, help="the files that go over it")
    parser.add_argument("--file-bytes", type=int, default=1_000_000)
    args = parser.parse_args()
    if unknown := set(args.parts) - {*parts, "requests"}:
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(parts)}")
    programs = Programs(args.lrrc.resolve(), args.server.resolve())
    met = []
    if "round-trips" in args.parts:
        met.append(round_trips(programs, args.delay))
    if "requests" in args.parts:
        met.append(requests(programs, (args.released or parser.error("`requests` needs --released")).resolve()))
    if "one-write-a-second" in args.parts:
        met.append(one_write_a_second(programs))
    if "slow-link" in args.parts:
        met += [slow_link(programs, mbit, args.files, args.file_bytes) for mbit in args.mbit or (10, 2)]
    if not all(met):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
