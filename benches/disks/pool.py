"""Times the rebuild of a dead disk of a pool, on 12 modelled spinning disks that hold 512 MiB each.

    cargo build --release && sudo python3 benches/disks/pool.py target/release/lrrc

A figure is a share of the time that one disk needs to stream what the dead one held. `node remove`
rebuilds into the free space of the others. It needs 12 GiB of memory, and what `benches/disks` installs.
"""

import argparse
import json
import os
import random
import shutil
import sys
import tempfile
from pathlib import Path

import trees
from model import RATE, SEEK_MS, Disks, build, run

DISKS = 12
HELD = 512 << 20
FILE_BYTES = 256 << 20


def fill(lrrc: Path, store: Path, layout: str, disks: Disks) -> None:
    shape = json.loads(run(lrrc, "layout", layout, "--json"))[0]
    total = HELD * DISKS * shape["file_packets"] // (shape["n"] * shape["node_packets"])
    nodes = [f"--node={disk.path}/n" for disk in disks.disks]
    run(lrrc, "init", store, "--layout", layout, *nodes, "--quiet")
    source = store.with_name("source")
    trees.write(source, FILE_BYTES, random.Random(1))
    for number in range(total // FILE_BYTES):
        run(lrrc, "encode", store, source, "--name", number, "--quiet")
    source.unlink()


def rebuild(lrrc: Path, model: Path, layout: str, seek_ms: float) -> str:
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as scratch,
        Disks(model, Path(scratch), [RATE] * DISKS, seek_ms) as disks,
    ):
        store, dead = Path(scratch, "store"), disks.disks[0].path / "n"
        fill(lrrc, store, layout, disks)
        held = trees.size_of(dead / "objects")
        shutil.rmtree(dead)
        found = disks.measure(lambda: run(lrrc, "node", "remove", store, "--node", 1, "--quiet"))
        run(lrrc, "verify", store, "--quiet")
    share, read = found.seconds / (held / RATE), found.bytes_read / held
    return f"{layout:<10}{held >> 20:>9}{found.seconds:>9.1f}{share:>9.2f}{read:>9.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("lrrc", type=Path, help="a release build")
    parser.add_argument("--layouts", nargs="+", default=["exact", "rs:4+2", "msr:4+2"])
    parser.add_argument("--seek-ms", type=float, default=SEEK_MS, help="of a long seek")
    options = parser.parse_args()
    if os.geteuid() != 0:
        raise SystemExit("the disks are mounted, so run this as root")
    if "LRRC_BENCH_UNSHARED" not in os.environ:
        os.environ["LRRC_BENCH_UNSHARED"] = "1"
        os.execvp("unshare", ["unshare", "-m", sys.executable, "-B", *sys.argv])
    print(f"{'':<10}{'MiB held':>9}{'seconds':>9}{'share':>9}{'read':>9}")
    with tempfile.TemporaryDirectory() as built:
        model = build(Path(built))
        for layout in options.layouts:
            print(rebuild(options.lrrc, model, layout, options.seek_ms), flush=True)


if __name__ == "__main__":
    main()
