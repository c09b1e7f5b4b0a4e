import pickle
import shutil

import duckdb
import fsspec
import lrrc
import pandas
import pyarrow
import pyarrow.parquet
import pytest
from fsspec.tests import abstract


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, store):
        return fsspec.filesystem("lrrc", store=store.path, sync=False)

    @pytest.fixture
    def fs_path(self):
        return "top"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


@pytest.fixture
def fs(store):
    return fsspec.filesystem("lrrc", store=store)


@pytest.mark.filterwarnings("ignore::lrrc.DegradedWarning")
def test_pandas_pyarrow_and_duckdb_write_and_read_with_nodes_lost(store, fs, lose):
    numbers = range(300_000)
    frame = pandas.DataFrame({"n": numbers, "part": [n % 3 for n in numbers]})
    options = {"store": store.path}
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.register_filesystem(fs)

    lose(1)
    frame.to_parquet("lrrc://tables/pandas.parquet", storage_options=options)
    table = pyarrow.Table.from_pandas(frame)
    pyarrow.parquet.write_table(table, "tables/arrow.parquet", filesystem=fs)
    pyarrow.parquet.write_to_dataset(table, "parts", ["part"], filesystem=fs)
    for _ in range(2):
        database.sql("COPY frame TO 'lrrc://tables/duck.parquet'")

    lose(2)
    paths = fs.glob("tables/*")
    assert paths == [f"tables/{name}.parquet" for name in ("arrow", "duck", "pandas")]
    for path in paths:
        assert pandas.read_parquet(f"lrrc://{path}", storage_options=options).equals(frame)
        assert pyarrow.parquet.read_table(path, filesystem=fs)["n"].to_pylist() == list(numbers)
    total = database.sql("SELECT sum(n) FROM 'lrrc://tables/*.parquet'").fetchall()
    assert total == [(3 * sum(numbers),)]
    assert pyarrow.parquet.read_table("parts", filesystem=fs).num_rows == len(numbers)
    database.close()

    lose(3)
    with pytest.raises(lrrc.UnrecoverableError):
        pandas.read_parquet("lrrc://tables/pandas.parquet", storage_options=options)


def test_duckdb_gets_the_right_bytes_though_its_threads_share_a_file(fs):
    database = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 8})
    database.register_filesystem(fs)
    database.sql(
        "COPY (SELECT range AS n FROM range(500000)) TO 'lrrc://n.parquet'"
        " (ROW_GROUP_SIZE 2048, COMPRESSION uncompressed)"
    )
    database.sql("SET enable_external_file_cache = false")
    for _ in range(20):
        query = "SELECT count(*) FROM read_parquet('lrrc://n.parquet') WHERE n = file_row_number"
        assert database.sql(query).fetchall() == [(500_000,)]
    database.close()


def test_lost_nodes_do_not_look_like_an_empty_store(fs, lose):
    fs.pipe("folder/file", b"x")
    lose(1, 2, 3, 4, 5)
    for call in (fs.exists, fs.isfile, fs.isdir, fs.ls, fs.find, fs.info):
        with pytest.raises(lrrc.UnrecoverableError):
            call("folder")


def test_directories_come_and_go(fs):
    fs.mkdir("lrrc://a/empty")
    fs.pipe("/a/file", b"12345")
    assert fs.ls("a", detail=False) == ["a/empty", "a/file"] and fs.ls("a/empty") == []
    assert fs.du("") == 5 and fs.cat_file("a/file", -2) == b"45"
    for kind, call in [
        (FileExistsError, fs.mkdir),
        (IsADirectoryError, fs.rm),
        (OSError, fs.rmdir),
        (NotImplementedError, lambda path: fs.open(path, "ab")),
    ]:
        with pytest.raises(kind):
            call("a")
    fs.rmdir("a/empty")
    assert pickle.loads(pickle.dumps(fs)).find("", withdirs=True) == ["a", "a/file"]
    fs.rm("a", recursive=True)
    with pytest.raises(FileNotFoundError):
        fs.ls("a")


def test_a_move_onto_or_into_itself_loses_nothing(fs):
    fs.pipe({"a/one": b"1", "a/two": b"2"})
    fs.mv("a/one", "lrrc://a/one")
    with pytest.raises(shutil.SameFileError):
        fs.mv("a/one", "a/")
    with pytest.raises(IsADirectoryError):
        fs.mv("a", "b")
    fs.mv("a", "a/inner", recursive=True)
    assert fs.cat(fs.find("")) == {"a/inner/one": b"1", "a/inner/two": b"2"}
    fs.mv("a/inner", "b", recursive=True)
    assert fs.find("", withdirs=True) == ["b", "b/one", "b/two"]


def test_a_transaction_shows_at_its_end_or_never(fs):
    with fs.transaction:
        fs.pipe("kept", b"1")
        with fs.open("text", "w") as file:
            file.write("é")
        assert fs.ls("") == []
    with pytest.raises(KeyError), fs.transaction:
        fs.pipe("kept", b"2")
        raise KeyError
    assert fs.cat(["kept", "text"]) == {"kept": b"1", "text": "é".encode()}
