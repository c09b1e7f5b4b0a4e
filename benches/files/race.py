"""Timing commands against each other in interleaved rounds."""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path


def run(*command: str | Path | int) -> float:
    """Runs a command, which must succeed, and returns its peak resident memory in MiB."""
    # GNU time forks from a small process. A child of this one would inherit its peak.
    with tempfile.NamedTemporaryFile("r") as peak:
        words = ["time", "-f", "%M", "-o", peak.name, *map(str, command)]
        done = subprocess.run(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        if done.returncode != 0:
            raise SystemExit(f"{words[5:]} failed: {done.stderr}")
        return int(peak.read()) / 1024


def remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@dataclass
class Job:
    name: str
    work: Callable[[], float | None]
    """Returns its peak memory, if it knows it."""
    outputs: list[Path] = field(default_factory=list)
    """Removed before and after each run, outside the timing."""
    after: Callable[[], object] = lambda: None
    """Checks or restores the outputs before they go, outside the timing."""
    seconds: list[float] = field(default_factory=list)
    peak: float = 0

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


def race(title: str, rounds: int, peers: list[Job], ours: list[Job]) -> None:
    """Prints each job's median, and ours as a multiple of the fastest peer's."""
    jobs = peers + ours
    for round_ in range(rounds + 1):
        # A job pays for the memory and the disk that the one before it left, so the order turns.
        for job in jobs[::-1] if round_ % 2 else jobs:
            remove(*job.outputs)
            os.sync()
            start = time.perf_counter()
            job.peak = max(job.peak, job.work() or 0)
            if round_ > 0:
                job.seconds.append(time.perf_counter() - start)
            job.after()
            remove(*job.outputs)
    best = min((job.median for job in peers), default=None)
    print(f"\n{title}")
    for job in jobs:
        spread = f"({min(job.seconds):.3f} to {max(job.seconds):.3f})"
        ratio = f"{job.median / best:6.2f}x" if best else ""
        memory = f"{job.peak:5.0f} MiB" if job.peak else ""
        print(f"  {job.name:34} {job.median:7.3f} s {spread} {ratio} {memory}", flush=True)
