"""The Python codec beside pyeclib on ISA-L, at 10+4: `scripts/test-bindings --release bench`.

Each figure is the median of rounds in which the coders take turns, in GB/s of source bytes.
"""

import os
import random
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import lrrc
from pyeclib.ec_iface import ECDriver

SIZE = 1 << 20
ROUNDS = 15
CALLS = 200
Job = Callable[[], object]


def speed(job: Job, threads: int = 1) -> float:
    def repeat(_: int) -> None:
        for _ in range(CALLS):
            job()

    start = time.perf_counter()
    if threads == 1:
        repeat(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(repeat, range(threads)))
    return threads * CALLS * SIZE / (time.perf_counter() - start) / 1e9


def jobs(data: bytes) -> dict[str, dict[str, Job]]:
    """A decode has lost the first four shards, which hold data."""
    drivers = {
        f"pyeclib {matrix}": ECDriver(k=10, m=4, ec_type=f"isa_l_rs_{matrix}")
        for matrix in ("vand", "cauchy")
    }
    codecs = {f"lrrc {layout}": lrrc.Codec(layout) for layout in ("rs:10+4", "msr:10+4")}
    table: dict[str, dict[str, Job]] = {"encode": {}, "decode": {}}
    for name, coder in (drivers | codecs).items():
        left = coder.encode(data)[4:]
        if coder.decode(left) != data:
            raise SystemExit(f"{name} decodes wrongly")
        table["encode"][name] = partial(coder.encode, data)
        table["decode"][name] = partial(coder.decode, left)
    return table


def main() -> None:
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{cpu[1] if cpu else 'an unknown CPU'}, {os.cpu_count()} cores, 1 MiB at 10+4")
    for job, coders in jobs(random.Random(1).randbytes(SIZE)).items():
        cases = [(name, threads) for name in coders for threads in (1, 2)]
        rounds = [[speed(coders[name], threads) for name, threads in cases] for _ in range(ROUNDS)]
        medians = dict(zip(cases, map(statistics.median, zip(*rounds, strict=True)), strict=True))
        peer = max(medians[name, 1] for name in coders if name.startswith("pyeclib"))
        for name in coders:
            one, two = medians[name, 1], medians[name, 2]
            print(
                f"{job} {name:15} {one:6.2f} GB/s, {one / peer:.2f} of pyeclib's best; two threads {two / one:.2f} times"
            )


if __name__ == "__main__":
    main()
