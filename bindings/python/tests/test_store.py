import errno
import io
import os
import pickle
import shutil
import signal
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lrrc
import numpy
import pytest

LARGE = 20 << 20


def test_objects_come_back_whole_and_in_slices(store, content):
    for size in (0, 1, 70_000, LARGE):
        data = content(size)
        written = store.put("a/b", data, attributes={"size": str(size)})
        assert (written.info, written.replaced) == (store.stat("a/b"), size > 0)
        assert (written.info.size, written.info.attributes) == (size, {"size": str(size)})
        assert lrrc.Store.open(store.path).get("a/b") == data
        for start, end in [(5, 9000), (-100, None), (None, -1), (size + 5, None), (9, 2)]:
            assert store.get("a/b", start, end) == data[start:end]
    output = numpy.zeros(100, numpy.uint8)
    assert store.get_into("a/b", output, LARGE - 60) == 60
    assert output.tobytes() == data[-60:] + bytes(40)


def test_listings_are_in_order_and_keep_any_name(store):
    names = sorted([f"many/{number:03}" for number in range(100)] + ["a", "é/x", "é/y/z", "é0"])
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda name: store.put(name, b""), names))
    store.put(b"\xff", b"odd")
    assert [info.name for info in store.list()] == [*names, "\udcff"]
    assert store.get("\udcff") == b"odd"

    def folder(prefix):
        return [getattr(entry, "name", entry) for entry in store.list_folder(prefix)]

    assert folder("") == ["a", "many/", "é/", "é0", "\udcff"]
    assert folder("é/") == ["é/x", "é/y/"]
    store.delete(*names[:-1])
    assert [info.name for info in store.list()] == ["é0", "\udcff"]
    assert "é0" in store and "a" not in store


def test_file_objects_serve_the_standard_library(store, content):
    data = content(LARGE)
    with store.writer("all.tar") as writer, tarfile.open(fileobj=writer, mode="w") as archive:
        member = tarfile.TarInfo("large")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
        assert "all.tar" not in store
    assert writer.written.info.size == writer.tell()
    with store.reader("all.tar") as reader:
        store.put("all.tar", b"one\ntwo")
        with tarfile.open(fileobj=reader) as archive:
            assert archive.extractfile("large").read() == data
        assert reader.seek(10, os.SEEK_END) == reader.size + 10 and reader.read() == b""
    assert list(io.TextIOWrapper(store.reader("all.tar"))) == ["one\n", "two"]
    for call in (reader.read, lambda: writer.write(b"more")):
        with pytest.raises(ValueError, match="closed"):
            call()


def test_a_write_that_was_not_finished_replaces_nothing(store, content):
    store.put("kept", b"old")
    with pytest.raises(KeyError), store.writer("kept") as writer:
        writer.write(content(LARGE))
        raise KeyError
    with pytest.warns(RuntimeWarning, match="never closed"):
        store.writer("kept").write(b"half")
    assert store.get("kept") == b"old"
    assert store.verify().healthy


def test_files_and_trees_keep_their_content_and_times(store, content, tmp_path):
    tree = tmp_path / "tree"
    (tree / "empty").mkdir(parents=True)
    (tree / "photo").write_bytes(content(300_000))
    (tree / "photo.tmp").touch()
    os.utime(tree / "photo", ns=(0, 1_700_000_000_123_456_789))
    assert store.put_tree("t", tree, exclude=["*.tmp"]).files == 1
    assert store.put_tree("t", tree, exclude=["*.tmp"]).files == 0
    assert store.stat("t/photo").modified.isoformat() == "2023-11-14T22:13:20.123456+00:00"

    back = tmp_path / "back"
    store.get_tree("t", back)
    assert sorted(os.listdir(back)) == ["empty", "photo"]
    assert (back / "photo").stat().st_mtime_ns == 1_700_000_000_123_456_789
    (back / "photo").write_bytes(b"mine")
    with pytest.raises(lrrc.IncompleteTreeError, match="photo") as caught:
        store.get_tree("t", back)
    assert [failed.name for failed in caught.value.report.failed] == ["t/photo"]

    store.put_file("single", tree / "photo")
    store.copy("single", "copy")
    assert store.get_file("copy", back / "photo", overwrite=True) == 300_000
    assert (back / "photo").read_bytes() == content(300_000)
    (tree / "photo").unlink()
    assert store.put_tree("t", tree, delete=True).deleted == 1


def test_lost_nodes_show_and_are_repaired(store, content, lose):
    store.put("large", content(LARGE))
    lose(1)
    with pytest.warns(lrrc.DegradedWarning, match="node 1 is missing"):
        assert store.put("later", b"x").missed[0].node == 1
    health = store.status()
    assert (health.healthy, health.bearable_losses) == (False, 1)
    assert health.nodes[0].status.state == "missing"
    report = store.repair()
    assert report.complete and 1 in report.nodes and len(report.helpers) >= 4

    shard = max((Path(store.path) / "node-2").rglob("*.shard"), key=os.path.getsize)
    with shard.open("r+b") as file:
        file.seek(1 << 20)
        file.write(b"rot")
    assert store.status().healthy
    assert store.verify().objects[0].problems == [(2, "damaged")]
    assert store.get("large") == content(LARGE)


def test_lost_data_is_never_taken_for_absent_data(store, content, lose):
    store.put("large", content(1 << 20))
    lose(1, 2, 3)
    with pytest.raises(lrrc.UnrecoverableError, match="bring back") as caught:
        store.get("large")
    assert caught.value.lost and not isinstance(caught.value, FileNotFoundError)
    assert pickle.loads(pickle.dumps(caught.value)).lost == caught.value.lost
    with pytest.raises(lrrc.NodesUnavailableError):
        store.put("more", b"")
    lose(4, 5)
    for call in (store.list, lambda: "absent" in store):
        with pytest.raises(lrrc.UnrecoverableError):
            call()


def test_each_wrong_use_has_its_exception(store, tmp_path):
    store.put("there", b"")
    for kind, call in [
        (FileNotFoundError, lambda: store.get("absent")),
        (lrrc.NotFoundError, lambda: store.delete("absent")),
        (FileExistsError, lambda: store.put("there", b"new", overwrite=False)),
        (lrrc.AlreadyExistsError, lambda: store.writer("there", overwrite=False)),
        (lrrc.AlreadyExistsError, lambda: lrrc.Store.create(store.path)),
        (lrrc.NotAStoreError, lambda: lrrc.Store.open(tmp_path / "absent")),
        (ValueError, lambda: store.put("", b"")),
        (lrrc.InvalidInputError, lambda: store.repair([7])),
        (lrrc.InvalidInputError, lambda: store.put_tree("t", tmp_path, exclude="*.tmp")),
        (lrrc.InvalidInputError, lambda: lrrc.Store.open(store.path, timeout=-1)),
    ]:
        with pytest.raises(kind) as caught:
            call()
        assert isinstance(caught.value, lrrc.Error)
    with pytest.raises(lrrc.SystemCallError) as caught:
        store.put_file("x", tmp_path / "absent")
    assert caught.value.errno == errno.ENOENT


def test_progress_ends_with_all_the_bytes(store, content):
    seen = []
    store.put("large", content(LARGE), progress=lambda *counts: seen.append(counts))
    assert seen[-1] == (LARGE, LARGE)
    seen.clear()
    store.get("large", 0, 1000, progress=lambda *counts: seen.append(counts))
    assert seen[-1] == (1000, 1000)


@pytest.mark.parametrize("is_signal", [True, False])
def test_ctrl_c_or_the_progress_function_stops_an_endless_write(store, is_signal):
    def stop(done, _):
        if done and is_signal:
            os.kill(os.getpid(), signal.SIGINT)
        elif done:
            raise ZeroDivisionError

    # A shell starts a job in the background with this signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt if is_signal else ZeroDivisionError):
        store.put_file("endless", "/dev/urandom", progress=stop)
    assert not list(store.list()) and not list(Path(store.path).rglob("*.shard"))
    assert store.put("next", b"1").info.size == 1


def test_a_store_can_be_pickled_and_outlives_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = lrrc.Store.create("relative", "rs:1+1", nodes=["a", Path("b")], sync=False)
    monkeypatch.chdir("/")
    store.put("name", b"value")
    shutil.rmtree(tmp_path / "a")
    assert pickle.loads(pickle.dumps(store)).get("name") == b"value"
