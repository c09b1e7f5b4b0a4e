"""Spinning disks for a benchmark: real ext4 on loop devices, over the model in model.c.

The defaults are a 7,200 rpm disk (200 MB/s, 12 ms for a long seek) slowed five times, so that two
cores can drive a dozen. Only ratios mean anything.
"""

import json
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

RATE = 40e6
SEEK_MS = 60.0
SIZE_MIB = 1024


def run(*command: object) -> str:
    return subprocess.check_output([str(word) for word in command], text=True).strip()


def build(folder: Path) -> Path:
    flags = run("pkg-config", "fuse3", "--cflags", "--libs").split()
    run("gcc", "-O2", "-o", folder / "model", Path(__file__).with_name("model.c"), *flags, "-lm")
    return folder / "model"


@dataclass
class Disk:
    path: Path
    device: str
    stats: Path


@dataclass
class Measurement:
    seconds: float
    bytes_read: int
    most_seeks: int


class Disks(ExitStack):
    def __init__(self, model: Path, folder: Path, rates: list[float], seek_ms: float) -> None:
        super().__init__()
        self.disks: list[Disk] = []
        with ExitStack() as undo:
            for number, rate in enumerate(rates, 1):
                self.disks.append(start(undo, model, folder / f"disk{number}", rate, seek_ms))
            self.push(undo.pop_all())

    def set_delays(self, on: bool) -> None:
        """Also clears the counters."""
        for disk in self.disks:
            with disk.stats.open("r+b", buffering=0) as file:
                file.write(b"1" if on else b"0")

    def measure(self, job: Callable[[], object]) -> Measurement:
        """Runs `job` with the delays on, and with these disks' caches empty."""
        for disk in self.disks:
            run("umount", disk.path)
            run("mount", "-o", "noatime,no_prefetch_block_bitmaps", disk.device, disk.path)
        self.set_delays(True)
        try:
            began = time.perf_counter()
            job()
            seconds = time.perf_counter() - began
            stats = [json.loads(disk.stats.read_text()) for disk in self.disks]
        finally:
            self.set_delays(False)
        return Measurement(seconds, sum(s["read"] for s in stats), max(s["seeks"] for s in stats))


def start(undo: ExitStack, model: Path, path: Path, rate: float, seek_ms: float) -> Disk:
    served = path.with_suffix(".model")
    served.mkdir()
    path.mkdir()
    arguments = (model, SIZE_MIB, rate / 1e6, seek_ms, served)
    process = subprocess.Popen([str(word) for word in arguments])
    undo.callback(process.wait)
    undo.callback(process.terminate)
    while not (served / "image").exists():
        if process.poll() is not None:
            raise SystemExit("the model does not start; it needs root and /dev/fuse")
        time.sleep(0.02)
    device = run("losetup", "--find", "--show", served / "image")
    undo.callback(run, "losetup", "--detach", device)
    # A real disk gets this scheduler, which sorts what waits. Loop devices have none.
    Path("/sys/block", Path(device).name, "queue/scheduler").write_text("mq-deadline")
    eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
    run("mkfs.ext4", "-q", "-b", 4096, "-m", 0, "-E", eager, device)
    run("mount", "-o", "noatime", device, path)
    undo.callback(subprocess.run, ["umount", "-q", str(path)])
    return Disk(path, device, served / "stats")
