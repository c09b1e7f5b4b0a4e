"""The command in the wheel, remote nodes through it, and forks."""

import json
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import lrrc
import pytest

COMMAND = Path(sys.executable).with_name("lrrc")
LARGE = 20 << 20


def run(*words):
    return subprocess.check_output([COMMAND, *words])


def in_a_child(work):
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start()
    child.join(300)
    assert child.exitcode == 0


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """A bucket of the wheel's own gateway, on loopback."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("LRRC_ACCESS_KEY", "AWS_ACCESS_KEY_ID"):
        monkeypatch.setenv(name, "loopback-key")
    for name in ("LRRC_SECRET_KEY", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "loopback-secret")
    served = lrrc.Store.create(tmp_path / "served", "rs:1+1", sync=False)
    (tmp_path / "empty").mkdir()
    served.put_tree("bucket", tmp_path / "empty")
    words = [COMMAND, "gateway", served.path, "--listen", "127.0.0.1:0", "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as gateway:
        try:
            line = next(line for line in gateway.stdout if b"endpoint" in line)
            endpoint = line.decode().split('"')[3]
            assert endpoint.startswith("http://127.0.0.1:")
            yield f"s3://bucket/node?endpoint={endpoint}"
        finally:
            gateway.kill()


@pytest.fixture
def host(tmp_path, monkeypatch):
    """An ssh node whose `ssh` runs the wheel's command here."""
    stand_in = tmp_path / "stand-in"
    stand_in.write_text('#!/bin/sh\nshift\nexec sh -c "exec $*"\n')
    stand_in.chmod(0o755)
    monkeypatch.setenv("LRRC_SSH", str(stand_in))
    monkeypatch.setenv("LRRC_REMOTE_COMMAND", str(COMMAND))
    return f"ssh://localhost{tmp_path}/far"


def test_the_command_and_the_package_share_a_store(store):
    assert run("--version").split()[1].decode() == lrrc.__version__
    store.put("name", b"value")
    assert run("decode", store.path, "name", "-o", "-") == b"value"
    run("encode", store.path, __file__, "--name", "test")
    assert store.get("test") == Path(__file__).read_bytes()
    assert json.loads(run("status", store.path, "--json"))["healthy"]


@pytest.mark.parametrize("is_remote", [False, True])
def test_both_sides_of_a_fork_go_on(is_remote, tmp_path, content, request):
    remote = [request.getfixturevalue(name) for name in ("bucket", "host") if is_remote]
    nodes = [*remote, *(tmp_path / name for name in "abc")][:3]
    store = lrrc.Store.create(tmp_path / "vault", "rs:2+1", nodes=nodes, timeout=60)
    data = content(LARGE)
    store.put("before", data)
    reader = store.reader("before")
    assert reader.read(100_000) == data[:100_000]

    def child():
        assert reader.read() == data[100_000:]
        assert not store.put("child", data[::-1]).missed
        assert lrrc.Store.open(store.path, timeout=60).verify().healthy
        codec = lrrc.Codec()
        assert codec.decode(codec.encode(data)[3:]) == data

    in_a_child(child)
    assert store.get("child") == data[::-1]
    assert reader.read() == data[100_000:]
    assert not store.put("after", data).missed


def test_a_child_can_neither_finish_nor_harm_its_parents_write(store, content):
    data = content(LARGE)
    writers = [store.writer("name")]
    writers[0].write(data)

    def child():
        with pytest.raises(lrrc.InvalidInputError, match="before a fork"):
            writers[0].write(b"more")
        writers.pop().discard()
        assert store.repair().complete

    in_a_child(child)
    writers[0].close()
    assert store.get("name") == data and store.verify().healthy
