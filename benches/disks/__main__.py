"""Times a store's jobs on modelled spinning disks, from a cold cache, beside SnapRAID.

    cargo build --release && sudo python3 benches/disks target/release/lrrc

Each disk gets 200 MB. A figure is the share of the limit, which is the time that one disk needs to
stream that. `aged` is a mixed tree that is mirrored in 20 runs, with deletes between. SnapRAID has
four disks of data and two of parity: its encode is one `cp` to each disk and then a `sync`, and its
decode is one `cp` from each. On Debian this installs what it needs.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import trees
from model import RATE, SEEK_MS, Disks, Measurement, build, run

SHARE = 200_000_000
PACKAGES = ["e2fsprogs", "fuse3", "gcc", "libfuse3-dev", "pkg-config", "snapraid", "time"]
JOBS = ["encode", "decode", "degraded", "scrub", "status", "one", "rebuild"]


@dataclass
class Trial:
    """One layout and one tree, on new disks."""

    options: argparse.Namespace
    work: str
    model: Path
    scratch: Path
    results: dict[str, Measurement] = field(default_factory=dict)
    peak_mib: int = 0
    one_file_bytes: int = 1

    def disks(self, count: int) -> Disks:
        rates = [RATE] * count
        if self.options.slow_disk:
            rates[self.options.slow_disk - 1] /= 4
        return Disks(self.model, self.scratch, rates, self.options.seek_ms)

    def time(self, disks: Disks, name: str, job: Callable[[], object]) -> None:
        """A job that is not to be timed is still done if later ones need it."""
        if name in self.options.jobs:
            self.results[name] = disks.measure(job)
        elif name == "encode":
            job()

    def lrrc(self, *words: object, writes: bool = False) -> None:
        binary = self.options.written_by if writes else None
        peak = self.scratch / "peak"
        command = ["time", "-f", "%M", "-o", peak, binary or self.options.lrrc, *words, "--quiet"]
        done = subprocess.run(list(map(str, command)), check=False, capture_output=True, text=True)
        if done.returncode not in ((0, 1) if "--without" in words else (0,)):
            raise SystemExit(f"{words} failed: {done.stderr}")
        if binary is None:
            self.peak_mib = max(self.peak_mib, int(peak.read_text().split()[-1]) >> 10)

    def of_lrrc(self, layout: str) -> None:
        shape = json.loads(run(self.options.lrrc, "layout", layout, "--json"))[0]
        total = SHARE * shape["file_packets"] // shape["node_packets"]
        store, tree, out = (self.scratch / name for name in ("store", "tree", "out"))
        with self.disks(shape["n"]) as disks:
            nodes = [f"--node={disk.path}/n" for disk in disks.disks]
            self.lrrc("init", store, "--layout", layout, *nodes, writes=True)
            if self.work == "aged":
                trees.age(
                    tree, total, lambda: self.lrrc("encode", store, tree, "--delete", writes=True)
                )
            else:
                trees.make(tree, self.work, total)
                self.time(disks, "encode", lambda: self.lrrc("encode", store, tree, writes=True))

            def decode(job: str, source: Path, *flags: str) -> None:
                name = source.relative_to(self.scratch)
                words = ("decode", store, name, "-o", out, "--no-sync", *flags)
                self.time(disks, job, lambda: self.lrrc(*words))
                if job in self.results:
                    run("diff", "-r", source, out)
                    run("rm", "-r", out)

            decode("decode", tree)
            # The first nodes hold the content as it is, so their loss costs the most.
            lost = [word for i in range(shape["n"] - shape["k"]) for word in ("--without", f"{i + 1}")]
            if self.work == "large":
                decode("degraded", tree, *lost)
            if self.work == "photos":
                self.one_file_bytes = trees.PHOTO
                decode("one", trees.files(tree)[15])
            self.time(disks, "scrub", lambda: self.lrrc("verify", store))
            self.time(disks, "status", lambda: self.lrrc("status", store))
            if "rebuild" in self.options.jobs:
                shutil.rmtree(disks.disks[0].path / "n")
                self.time(disks, "rebuild", lambda: self.lrrc("repair", store, "--node", 1))
                self.lrrc("verify", store)

    def of_snapraid(self) -> None:
        with self.disks(6) as disks:
            paths = [disk.path for disk in disks.disks]
            lines = [f"data d{index} {paths[index]}" for index in range(4)]
            lines += [f"parity {paths[4]}/p", f"2-parity {paths[5]}/p"]
            lines += [f"content {path}/content" for path in paths[1:4]]
            (self.scratch / "conf").write_text("\n".join(lines) + "\n")
            (self.scratch / "out").mkdir()
            for index in range(4):
                trees.make(self.scratch / f"tree/{index}", self.work, SHARE)

            def snapraid(*words: str) -> None:
                command = ["snapraid", "-c", "conf", "--test-skip-self", *words]
                subprocess.run(command, cwd=self.scratch, check=True, capture_output=True)

            def on_each(script: str) -> None:
                scripts = [script.format(i=index, disk=paths[index]) for index in range(4)]
                started = [subprocess.Popen(["sh", "-ec", s], cwd=self.scratch) for s in scripts]
                exit_codes = [process.wait() for process in started]
                if any(exit_codes):
                    raise SystemExit(f"{script} failed")

            def encode() -> None:
                on_each("cp -r tree/{i} {disk}/n; sync -f {disk}")
                snapraid("sync")

            def rebuild() -> None:
                snapraid("fix", "-d", "d0")
                run("sync", "-f", paths[0])

            self.time(disks, "encode", encode)
            self.time(disks, "decode", lambda: on_each("cp -r {disk}/n out/{i}"))
            self.time(disks, "scrub", lambda: snapraid("scrub", "-p", "full"))
            if "rebuild" in self.options.jobs:
                shutil.rmtree(paths[0] / "n")
                self.time(disks, "rebuild", rebuild)
                run("diff", "-r", self.scratch / "tree/0", paths[0] / "n")

    def cells(self) -> list[str]:
        def share(job: str) -> str:
            found = self.results.get(job)
            return f"{SHARE / RATE / found.seconds:.2f}" if found else ""

        def times_read(job: str, size: int) -> str:
            return f"{self.results[job].bytes_read / size:.2f}" if job in self.results else ""

        shares = [share(job) for job in JOBS if job != "one"]
        reads = [times_read("rebuild", SHARE), times_read("one", self.one_file_bytes)]
        return [*shares, *reads, str(self.peak_mib or "")]


def install() -> None:
    query = ["dpkg-query", "-Wf", "${db:Status-Status}\n", *PACKAGES]
    states = subprocess.run(query, check=False, capture_output=True, text=True).stdout.split()
    if states != ["installed"] * len(PACKAGES):
        run("apt-get", "update", "-qq")
        run("apt-get", "install", "-y", "-qq", "--no-install-recommends", *PACKAGES)


def print_row(work: str, layout: str, cells: list[str]) -> None:
    print(f"{work:<7}{layout:<9}" + "".join(f"{cell:>9}" for cell in cells), flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    layouts = ["snapraid", "exact", "mbr", "rs:4+2", "msr:4+2", "msr:10+4"]
    parser.add_argument("lrrc", type=Path, help="a release build")
    parser.add_argument("--work", nargs="+", choices=trees.WORKS, default=trees.WORKS)
    parser.add_argument("--layouts", nargs="+", default=layouts)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--seek-ms", type=float, default=SEEK_MS, help="of a long seek")
    parser.add_argument("--slow-disk", type=int, choices=range(1, 7), help="at a quarter of the speed")
    parser.add_argument("--written-by", type=Path, help="another build, which writes the stores")
    parser.add_argument("--seeks", action="store_true", help="also print the most seeks of a disk")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    if os.geteuid() != 0:
        raise SystemExit("the disks are mounted, so run this as root")
    if "LRRC_BENCH_UNSHARED" not in os.environ:
        if shutil.which("dpkg-query"):
            install()
        os.environ["LRRC_BENCH_UNSHARED"] = "1"
        os.execvp("unshare", ["unshare", "-m", sys.executable, "-B", *sys.argv])
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{cpu[1] if cpu else 'unknown CPU'}, {len(os.sched_getaffinity(0))} cores")
    print_row("", "", [*[""] * 6, "read to", "read for", "peak"])
    print_row("", "", [*(job for job in JOBS if job != "one"), "rebuild", "a photo", "MiB"])
    with tempfile.TemporaryDirectory() as built:
        model = build(Path(built))
        for work in options.work:
            for layout in options.layouts:
                if (work, layout) == ("aged", "snapraid"):
                    continue
                with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
                    trial = Trial(options, work, model, Path(scratch))
                    trial.of_snapraid() if layout == "snapraid" else trial.of_lrrc(layout)
                print_row(work, layout, trial.cells())
                if options.seeks:
                    found = [trial.results.get(job) for job in JOBS if job != "one"]
                    print_row("", "seeks", [str(each.most_seeks) if each else "" for each in found])


if __name__ == "__main__":
    main()
