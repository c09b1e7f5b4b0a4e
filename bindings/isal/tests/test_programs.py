"""Programs that call ISA-L read what the stand-in wrote, and the reverse."""

import itertools
import random
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("matrix", ["isa_l_rs_vand", "isa_l_rs_cauchy"])
@pytest.mark.parametrize(
    ("python", "name"),
    [("/usr/bin/python3", "libisal.so.2"), (sys.executable, "libisal-pyeclib.so.2")],
    ids=["debian", "wheel"],
)
def test_pyeclib(python, name, matrix, run, tmp_path):
    program = [python, Path(__file__).with_name("pyeclib_user.py")]
    run([*program, "write", matrix, "theirs"])
    run([*program, "write", matrix, "ours"], name)
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "theirs").read_bytes()
    run([*program, "read", matrix, "theirs"], name)
    run([*program, "read", matrix, "ours"])


@pytest.mark.parametrize("technique", ["reed_sol_van", "cauchy"])
def test_ceph(technique, run, tmp_path):
    content = random.Random(1).randbytes(7 * 4096 * 40)
    profile = f"plugin=isa,technique={technique},k=7,m=3"
    # With a configuration of its own, it looks for no cluster.
    (tmp_path / "ceph.conf").write_text("[global]\n")
    stand_ins = {"theirs": None, "ours": "libisal.so.2"}

    def tool(action, shards, file, coder):
        numbers = ",".join(map(str, shards))
        run(["ceph-erasure-code-tool", action, profile, "4096", numbers, file], stand_ins[coder])

    for coder in stand_ins:
        (tmp_path / coder).write_bytes(content)
        tool("encode", range(10), coder, coder)
    for shard in range(10):
        ours, theirs = (tmp_path / f"{coder}.{shard}" for coder in ("ours", "theirs"))
        assert ours.read_bytes() == theirs.read_bytes()
    for writer, reader in itertools.permutations(stand_ins):
        (tmp_path / writer).unlink()
        tool("decode", range(3, 10), writer, reader)
        assert (tmp_path / writer).read_bytes() == content
