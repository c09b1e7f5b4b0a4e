#!/usr/bin/env python3
"""Writers beside each other and beside a repair, for this build and for release 0.2.

  rebuild  small puts through a gateway while a node is rebuilt
  busy     `repair` and `encode`, with the default --wait, beside 16 busy clients and a slow one
  overlap  two `encode`s of large files
  puts     synced small puts through the library, from 1 thread and from 64

Needs Linux, botocore from PyPI, and room for four times --mib in --dir.
"""

import argparse
import io
import json
import os
import platform
import re
import shutil
import statistics
import subprocess
import tarfile
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

RELEASE = "829036f"
ROOT = Path(__file__).resolve().parents[1]
MIB = 1 << 20
FILE_MIB = 8
LAYOUT = "msr:4+2"
BUSY_CLIENTS = 16
# A command that takes longer beside the busy clients counts as never finishing.
PATIENCE = 25
ACCESS_KEY, SECRET_KEY = "loopback-key", "loopback-secret"
ENVIRONMENT = {"LRRC_ACCESS_KEY": ACCESS_KEY, "LRRC_SECRET_KEY": SECRET_KEY}

Figures = dict[str, str]


@dataclass
class Build:
    """A binary, at work in an empty directory."""

    lrrc: Path
    home: Path

    def start(self, line: str) -> subprocess.Popen[str]:
        command: list[str | Path] = [self.lrrc, *line.split(), "--quiet"]
        pipe = subprocess.PIPE
        return subprocess.Popen(
            command, cwd=self.home, env=ENVIRONMENT, stdout=pipe, stderr=pipe, text=True
        )

    def run(self, line: str) -> None:
        finish(self.start(line))


def finish(process: subprocess.Popen[str]) -> None:
    said = "".join(process.communicate())
    if process.returncode != 0:
        raise SystemExit(f"{process.args!r} exits with {process.returncode}:\n{said}")


@dataclass
class Gateway:
    address: str

    def begin_put(self, path: str, size: int) -> HTTPConnection:
        headers = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}
        request = AWSRequest("PUT", f"http://{self.address}{path}", headers)
        SigV4Auth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", "us-east-1").add_auth(request)
        connection = HTTPConnection(self.address, timeout=120)
        connection.putrequest("PUT", path)
        for name, value in [*request.headers.items(), ("Content-Length", str(size))]:
            connection.putheader(name, value)
        connection.endheaders()
        return connection

    def put(self, path: str, body: bytes) -> bool:
        """Tries once, and says whether the put was acknowledged."""
        try:
            connection = self.begin_put(path, len(body))
            connection.send(body)
            return connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False


@contextmanager
def serve(build: Build) -> Iterator[Gateway]:
    process = build.start("gateway vault --listen 127.0.0.1:0 --json")
    try:
        assert process.stdout and process.stderr
        matches = (re.search(r"http://([\d.:]+)", line) for line in process.stdout)
        found = next(filter(None, matches), None)
        if not found:
            raise SystemExit(f"{build.lrrc} starts no gateway:\n{process.stderr.read()}")
        threading.Thread(target=process.stderr.read, daemon=True).start()
        gateway = Gateway(found[1])
        if not gateway.put("/bench", b""):
            raise SystemExit(f"the gateway of {build.lrrc} makes no bucket")
        yield gateway
    finally:
        process.kill()
        process.wait()


def write_file(path: Path, mib: int) -> None:
    block = os.urandom(MIB)
    with path.open("wb") as file:
        file.writelines(block for _ in range(mib))


def make_store(build: Build, mib: int) -> None:
    """Stores `mib` of files, with nothing left for the disk to write."""
    tree = build.home / "tree"
    tree.mkdir()
    write_file(tree / "0", FILE_MIB)
    for number in range(1, mib // FILE_MIB):
        os.link(tree / "0", tree / str(number))
    build.run(f"encode vault tree --layout {LAYOUT}")
    os.sync()


def rebuild(build: Build, mib: int) -> Figures:
    make_store(build, mib)
    with serve(build) as gateway:
        (build.home / "vault/node-3").rename(build.home / "lost")
        began = time.monotonic()
        repair = build.start("repair vault --quick")
        waits: list[float] = []
        failures = 0
        while not waits or repair.poll() is None:
            asked = time.monotonic()
            failures += not gateway.put(f"/bench/{len(waits)}", bytes(1000))
            waits.append(time.monotonic() - asked)
            time.sleep(0.01)
        seconds = time.monotonic() - began
        finish(repair)
    build.run("verify vault --quick")
    return {
        f"rebuild of a node of a {mib} MiB store": f"{seconds:.1f} s",
        "  small puts meanwhile": str(len(waits)),
        "  of which failed": str(failures),
        "  longest wait": f"{max(waits):.2f} s",
    }


def put_until(gateway: Gateway, path: str, stop: threading.Event) -> list[bool]:
    body = os.urandom(MIB)
    answers = []
    while not stop.is_set():
        answers.append(gateway.put(path, body))
    return answers


def put_slowly(gateway: Gateway, begun: threading.Event, stop: threading.Event) -> bool:
    """Sends enough for the gateway to begin the shards, and then 10 KB/s until the end."""
    left = 4 * MIB
    with suppress(OSError, HTTPException):
        connection = gateway.begin_put("/bench/slow", 32 * MIB + left)
        connection.send(bytes(32 * MIB))
        begun.set()
        while not stop.wait(0.1):
            connection.send(bytes(1000))
            left -= 1000
        connection.send(bytes(left))
        return connection.getresponse().status == 200
    return False


def outcome(build: Build, line: str) -> str:
    began = time.monotonic()
    process = build.start(f"{line} --json")
    try:
        printed, _ = process.communicate(timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
        return f"not done in {PATIENCE} s"
    seconds = f"{time.monotonic() - began:.1f} s"
    if process.returncode == 0:
        return f"done in {seconds}"
    kind = json.loads(printed).get("kind", f"exit {process.returncode}")
    return f"{kind} after {seconds}"


def busy(build: Build, mib: int) -> Figures:
    make_store(build, max(mib // 16, FILE_MIB))
    write_file(build.home / "file", FILE_MIB)
    begun, stop = threading.Event(), threading.Event()
    with serve(build) as gateway, ThreadPoolExecutor(BUSY_CLIENTS + 1) as pool:
        try:
            slow = pool.submit(put_slowly, gateway, begun, stop)
            begun.wait(PATIENCE)
            paths = [f"/bench/{number}" for number in range(BUSY_CLIENTS)]
            clients = [pool.submit(put_until, gateway, path, stop) for path in paths]
            time.sleep(1)
            encode = outcome(build, "encode vault file")
            (build.home / "vault/node-3").rename(build.home / "lost")
            repair = outcome(build, "repair vault")
        finally:
            stop.set()
        answers = [answer for client in clients for answer in client.result()]
        return {
            "encode beside busy clients": encode,
            "repair of a lost node beside them": repair,
            "  puts of 1 MiB meanwhile": str(len(answers)),
            "  of which failed": str(answers.count(False)),
            "  the put at 10 KB/s": "stored" if slow.result() else "failed",
        }


def writing_period(process: subprocess.Popen[str]) -> tuple[float, float]:
    """When a process had made the first twentieth of its writes, and all but the last."""
    samples: list[tuple[float, int]] = []
    while process.poll() is None:
        with suppress(OSError):
            counters = Path(f"/proc/{process.pid}/io").read_text()
            samples.append((time.monotonic(), int(counters.split("wchar:")[1].split()[0])))
        time.sleep(0.002)
    finish(process)
    total = max(written for _, written in samples)
    first = next(moment for moment, written in samples if written >= 0.05 * total)
    last = next(moment for moment, written in samples if written >= 0.95 * total)
    return first, last


def overlap(build: Build, mib: int) -> Figures:
    write_file(build.home / "file", mib // 2)
    build.run(f"init vault --layout {LAYOUT}")
    os.sync()
    began = time.monotonic()
    processes = [build.start(f"encode vault file --name {name} --wait 10m") for name in "ab"]
    with ThreadPoolExecutor(2) as pool:
        starts, ends = zip(*pool.map(writing_period, processes), strict=True)
    seconds = time.monotonic() - began
    share = max(0, min(ends) - max(starts)) / (max(ends) - min(starts))
    build.run("verify vault --quick")
    return {
        f"two encodes of {mib // 2} MiB": f"{seconds:.1f} s",
        "  share of the writing with both at it": f"{share:.0%}",
    }


def build_small_puts(tree: Path) -> Path:
    command = ["cargo", "bench", "--no-run", "--bench=small_puts", "--message-format=json"]
    messages = map(json.loads, subprocess.check_output(command, cwd=tree).splitlines())
    built = (m for m in messages if m.get("executable") and m["target"]["name"] == "small_puts")
    return Path(next(built)["executable"])


def unpack_release() -> Path:
    """The release's source, with this tree's small_puts.rs among its benchmarks."""
    tree = ROOT / f"target/release-{RELEASE}-puts"
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tree)
    shutil.copy2(ROOT / "benches/small_puts.rs", tree / "benches")
    with (tree / "Cargo.toml").open("a") as manifest:
        manifest.write('\n[[bench]]\nname = "small_puts"\nharness = false\n')
    return tree


def puts(programs: list[Path], directory: Path, rounds: int, seconds: float) -> list[Figures]:
    figures: list[Figures] = [{}, {}]
    for threads in (1, 64):
        rates: list[list[float]] = [[], []]
        for number in range(rounds):
            for side in (number % 2, 1 - number % 2):
                os.sync()
                command = [str(word) for word in (programs[side], directory, threads, seconds)]
                rates[side].append(float(subprocess.check_output(command)))
        ratio = statistics.median(new / old for new, old in zip(*rates, strict=True))
        for column, own in zip(figures, rates, strict=True):
            text = f"{statistics.median(own):.0f} ({min(own):.0f} to {max(own):.0f})"
            column[f"synced puts a second, threads: {threads}"] = text
        label = f"  median ratio in {rounds} rounds, threads: {threads}"
        figures[0][label], figures[1][label] = f"{ratio:.2f}", "1"
    return figures


def print_row(label: str, new: str, old: str) -> None:
    print(f"{label:<44}{new:>24}{old:>24}", flush=True)


def print_figures(new: Figures, old: Figures) -> None:
    for label in new:
        print_row(label, new[label], old[label])


def processor() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores"


PARTS: dict[str, Callable[[Build, int], Figures]] = {
    "rebuild": rebuild,
    "busy": busy,
    "overlap": overlap,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("lrrc", type=Path, help="a release build with the feature gateway")
    parser.add_argument("released", type=Path, help="such a build of release 0.2")
    parser.add_argument("--only", choices=[*PARTS, "puts"])
    parser.add_argument("--dir", type=Path, help="where the stores are made")
    parser.add_argument("--mib", type=int, default=2048, help="the size of the largest store")
    parser.add_argument("--rounds", type=int, default=7, help="of small puts")
    parser.add_argument("--seconds", type=float, default=1.5, help="of each such round")
    parser.add_argument(
        "--small-puts",
        type=Path,
        nargs=2,
        metavar=("NEW", "RELEASED"),
        help="builds of benches/small_puts.rs; without them it is built against both trees",
    )
    options = parser.parse_args()
    if options.mib < FILE_MIB or options.rounds < 1:
        parser.error(f"--mib is at least {FILE_MIB}, and --rounds at least 1")
    programs: list[Path] = []
    if options.only in (None, "puts"):
        programs = options.small_puts or [build_small_puts(t) for t in (ROOT, unpack_release())]

    print(processor())
    print_row("", "this build", "release 0.2")
    for name, part in PARTS.items():
        if options.only in (None, name):
            columns = []
            for lrrc in (options.lrrc, options.released):
                with tempfile.TemporaryDirectory(dir=options.dir) as home:
                    columns.append(part(Build(lrrc.resolve(), Path(home)), options.mib))
            print_figures(*columns)
    if programs:
        with tempfile.TemporaryDirectory(dir=options.dir) as home:
            programs = [program.resolve() for program in programs]
            print_figures(*puts(programs, Path(home), options.rounds, options.seconds))


if __name__ == "__main__":
    main()
