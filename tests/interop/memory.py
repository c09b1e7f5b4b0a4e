#!/usr/bin/env python3
"""Peak resident memory of `lrrc` with a 2 GiB file on six buckets. Needs 12 GiB under $TMPDIR.

usage: memory.py LRRC S3_SERVER
"""

import filecmp
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO

MIB = 1 << 20
LIMIT_MIB = 256
ENVIRONMENT = {
    "LOOPBACK_ACCESS_KEY_ID": "loopback-key",
    "LOOPBACK_SECRET_ACCESS_KEY": "loopback-secret",
}


def measure(label: str, command: list[str | Path], stdin: IO[bytes] | None = None) -> int:
    child = subprocess.Popen([*command, "--quiet"], stdin=stdin, env=ENVIRONMENT)
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"{label} failed")
    peak = usage.ru_maxrss // 1024
    print(f"{label:32} {peak:4} MiB", flush=True)
    return peak


def run(lrrc: str, buckets: list[list[str]], work: Path) -> int:
    vault, source, copy = work / "vault", work / "big", work / "copy"
    with source.open("wb") as file:
        for _ in range(2048):
            file.write(os.urandom(MIB))
    nodes = [f"--node={location}" for location, _ in buckets]
    subprocess.run([lrrc, "init", vault, *nodes, "--quiet"], env=ENVIRONMENT, check=True)

    with source.open("rb") as file:
        peaks = [measure("encode from standard input", [lrrc, "encode", vault, "-", "--name=big"], file)]
    subprocess.run([lrrc, "rm", vault, "big", "--quiet"], env=ENVIRONMENT, check=True)
    peaks.append(measure("encode", [lrrc, "encode", vault, source]))
    for _, directory in buckets[::2]:
        shutil.rmtree(directory)
    peaks.append(measure("decode, three emptied", [lrrc, "decode", vault, "big", "-o", copy]))
    if not filecmp.cmp(source, copy, shallow=False):
        sys.exit("the decoded file differs")
    copy.unlink()
    peaks.append(measure("repair of those three", [lrrc, "repair", vault, "--node=1", "--node=3", "--node=5"]))
    peaks.append(measure("verify", [lrrc, "verify", vault]))
    return max(peaks)


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    pipe = subprocess.PIPE
    with (
        subprocess.Popen([sys.argv[2]], stdin=pipe, stdout=pipe, text=True) as server,
        tempfile.TemporaryDirectory() as work,
    ):
        assert server.stdout
        buckets = [server.stdout.readline().strip().split(" ", 1) for _ in range(6)]
        if run(sys.argv[1], buckets, Path(work)) >= LIMIT_MIB:
            sys.exit(f"over the limit of {LIMIT_MIB} MiB")


if __name__ == "__main__":
    main()
