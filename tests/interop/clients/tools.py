"""Real clients write, three nodes are lost, and the clients check and restore."""

import io
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import pandas  # type: ignore[import-untyped]
import s3fs  # type: ignore[import-untyped]
from minio import Minio
from pyarrow.fs import S3FileSystem  # type: ignore[import-untyped]
from rig import ACCESS_KEY, MIB, REGION, SECRET_KEY, Gateway, run

ODD_NAMES = ["a b", "a+b", "a%2Fb", "<a>&'b\"", "dots..", "日本語/Ünï/🙂"]


class Client(Protocol):
    def write(self) -> None: ...

    def read(self, into: Path) -> None:
        """Checks all that was written. It writes nothing, which a store without three nodes refuses."""


def make_tree(root: Path) -> None:
    noise = random.Random(1)
    sizes = {"empty": 0, "large": 18 * MIB + 1}
    sizes |= {name: 1000 for name in ODD_NAMES}
    sizes |= {f"many/{number}": noise.randrange(20_000) for number in range(30)}
    for name, size in sizes.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(noise.randbytes(size))


class Tool:
    def __init__(self, gateway: Gateway, tree: Path) -> None:
        self.gateway, self.tree = gateway, tree


class Restic(Tool):
    def restic(self, *arguments: str | Path) -> None:
        repository = f"s3:{self.gateway.endpoint}/restic"
        options = ["--no-cache", "-r", repository, "-o", f"s3.region={REGION}"]
        run("restic", *options, *arguments, env={"RESTIC_PASSWORD": "password"})

    def write(self) -> None:
        self.restic("init")
        self.restic("backup", self.tree)

    def read(self, into: Path) -> None:
        self.restic("--no-lock", "check", "--read-data")
        self.restic("--no-lock", "restore", "latest", "--target", into)
        run("diff", "-r", self.tree, into / self.tree.relative_to("/"))


class AwsCli(Tool):
    def aws(self, *arguments: str | Path) -> str:
        return run("/usr/bin/aws", "--endpoint-url", self.gateway.endpoint, "s3", *arguments)

    def write(self) -> None:
        self.aws("mb", "s3://aws")
        self.aws("sync", self.tree, "s3://aws/first")
        self.aws("mv", "--recursive", "s3://aws/first", "s3://aws/tree")
        assert self.aws("sync", self.tree, "s3://aws/tree") == ""

    def read(self, into: Path) -> None:
        self.aws("sync", "--page-size=7", "s3://aws", into)
        assert [path.name for path in into.iterdir()] == ["tree"]
        run("diff", "-r", self.tree, into / "tree")


class Rclone(Tool):
    def rclone(self, *arguments: str | Path) -> None:
        settings = {
            "provider": "Other",
            "endpoint": self.gateway.endpoint,
            "region": REGION,
            "access_key_id": ACCESS_KEY,
            "secret_access_key": SECRET_KEY,
            "upload_cutoff": "5M",
        }
        env = {f"RCLONE_S3_{name.upper()}": value for name, value in settings.items()}
        run("rclone", "--config=/dev/null", "--retries=1", "--low-level-retries=1", *arguments, env=env)

    def write(self) -> None:
        self.rclone("copy", self.tree / "many", ":s3:rclone/to-be-deleted")
        self.rclone("sync", self.tree, ":s3:rclone")

    def read(self, into: Path) -> None:
        self.rclone("check", self.tree, ":s3:rclone")
        self.rclone("copy", ":s3:rclone", into)
        run("diff", "-r", self.tree, into)


class Boto3(Tool):
    KEYS = (*ODD_NAMES, "..", "a/../b", "/a", "a//b", "folder/", "line\nbreak", "tab\tand\rreturn")

    def write(self) -> None:
        s3 = self.gateway.client()
        s3.create_bucket(Bucket="boto")
        for key in self.KEYS:
            s3.put_object(Bucket="boto", Key=key, Body=key.encode(), Metadata={"owner": "me"})
        s3.upload_file(str(self.tree / "large"), "boto", "crc32")
        s3.upload_file(str(self.tree / "large"), "boto", "sha256", {"ChecksumAlgorithm": "SHA256"})
        s3.copy({"Bucket": "boto", "Key": "crc32"}, "boto", "copy")
        deleted = s3.delete_objects(Bucket="boto", Delete={"Objects": [{"Key": "crc32"}]})
        assert deleted["Deleted"] == [{"Key": "crc32"}]

    def read(self, into: Path) -> None:
        s3 = self.gateway.client()
        for paginator in (s3.get_paginator("list_objects"), s3.get_paginator("list_objects_v2")):
            pages = paginator.paginate(Bucket="boto", PaginationConfig={"PageSize": 2})
            assert list(pages.search("Contents[].Key")) == sorted([*self.KEYS, "copy", "sha256"])
        for key in self.KEYS:
            got = s3.get_object(Bucket="boto", Key=key)
            assert (got["Body"].read(), got["Metadata"]) == (key.encode(), {"owner": "me"})
        for key in ["copy", "sha256"]:
            content = io.BytesIO()
            s3.download_fileobj("boto", key, content)
            assert content.getvalue() == (self.tree / "large").read_bytes()


class Pandas(Tool):
    ROWS = 1_500_000

    def files(self) -> object:
        return S3FileSystem(
            endpoint_override=self.gateway.endpoint,
            region=REGION,
            access_key=ACCESS_KEY,
            secret_key=SECRET_KEY,
        )

    def frame(self) -> pandas.DataFrame:
        frame = pandas.DataFrame({"n": range(self.ROWS)})
        return frame.assign(square=frame.n**2)

    def write(self) -> None:
        self.gateway.client().create_bucket(Bucket="tables")
        self.frame().to_parquet("tables/squares.parquet", filesystem=self.files())
        few = self.frame().head(100).assign(half=lambda frame: frame.n // 50)
        few.to_parquet("tables/halves", partition_cols=["half"], filesystem=self.files())

    def read(self, into: Path) -> None:
        assert pandas.read_parquet("tables/squares.parquet", filesystem=self.files()).equals(self.frame())
        half = pandas.read_parquet("tables/halves", filters=[("half", "=", 1)], filesystem=self.files())
        assert list(half.n) == list(range(50, 100))


class S3cmd(Tool):
    """With its default region, which is `US`."""

    def s3cmd(self, *arguments: str | Path) -> None:
        host = self.gateway.endpoint.removeprefix("http://")
        keys = [f"--access_key={ACCESS_KEY}", f"--secret_key={SECRET_KEY}"]
        run("s3cmd", "--config=/dev/null", "--no-ssl", f"--host={host}", "--host-bucket=", *keys, *arguments)

    def write(self) -> None:
        self.s3cmd("mb", "s3://s3cmd")
        self.s3cmd("sync", f"{self.tree}/", "s3://s3cmd/")

    def read(self, into: Path) -> None:
        into.mkdir()
        self.s3cmd("get", "--recursive", "s3://s3cmd/", f"{into}/")
        run("diff", "-r", self.tree, into)


class MinioSdk(Tool):
    def client(self) -> Minio:
        host = self.gateway.endpoint.removeprefix("http://")
        return Minio(endpoint=host, access_key=ACCESS_KEY, secret_key=SECRET_KEY, secure=False)

    def write(self) -> None:
        self.client().make_bucket(bucket_name="minio")
        self.client().fput_object(bucket_name="minio", object_name="a", file_path=str(self.tree / "large"))

    def read(self, into: Path) -> None:
        versions = self.client().list_objects(bucket_name="minio", include_version=True)
        assert [(found.object_name, found.version_id) for found in versions] == [("a", "null")]
        self.client().fget_object(bucket_name="minio", object_name="a", file_path=str(into))
        run("cmp", self.tree / "large", into)


class S3fs(Tool):
    def files(self) -> s3fs.S3FileSystem:
        return s3fs.S3FileSystem(
            key=ACCESS_KEY, secret=SECRET_KEY, endpoint_url=self.gateway.endpoint, use_listings_cache=False
        )

    def write(self) -> None:
        for bucket in ("s3fs", "s3fs-gone"):
            self.files().mkdir(bucket)
            self.files().put(f"{self.tree}/many/", bucket, recursive=True)
        self.files().rm("s3fs-gone", recursive=True)
        assert not self.files().exists("s3fs-gone")

    def read(self, into: Path) -> None:
        self.files().get("s3fs/", str(into), recursive=True)
        run("diff", "-r", self.tree / "many", into)


class JavaScript(Tool):
    def node(self, action: str, file: Path) -> None:
        run("node", Path(__file__).with_name("javascript.cjs"), self.gateway.endpoint, action, file)

    def write(self) -> None:
        self.node("write", self.tree / "large")

    def read(self, into: Path) -> None:
        self.node("read", into)
        run("cmp", self.tree / "large", into)


class Lrrc(Tool):
    """A second store, whose nodes are buckets of the gateway."""

    def write(self) -> None:
        lrrc, store = self.gateway.lrrc, self.tree.with_name("outer")
        self.gateway.client().create_bucket(Bucket="nodes")
        options = f"endpoint={self.gateway.endpoint}&region={REGION}"
        run(lrrc, "init", store, "--layout=rs:2+1", *(f"--node=s3://nodes/{n}?{options}" for n in "abc"))
        run(lrrc, "encode", store, self.tree)

    def read(self, into: Path) -> None:
        lrrc, store = self.gateway.lrrc, self.tree.with_name("outer")
        run(lrrc, "verify", store)
        run(lrrc, "decode", store, self.tree.name, "-o", into)
        run("diff", "-r", self.tree, into)


def every_client_reads_back_after_three_nodes_are_lost(lrrc: Path, work: Path) -> None:
    store, tree = work / "vault", work / "tree"
    make_tree(tree)
    run(lrrc, "init", store)
    with Gateway(lrrc, store) as gateway, ThreadPoolExecutor() as background:
        clients: list[Client] = [
            kind(gateway, tree)
            for kind in (Restic, AwsCli, Rclone, Boto3, Pandas, S3cmd, MinioSdk, S3fs, JavaScript, Lrrc)
        ]
        for client in clients:
            print(f"   {type(client).__name__} writes", flush=True)
            client.write()
        assert "warning" not in gateway.log.read_text()
        run(lrrc, "decode", store, "rclone", "-o", work / "decoded")
        run("diff", "-r", tree, work / "decoded")

        for node in (1, 3, 5):
            shutil.rmtree(store / f"node-{node}")
        for client in clients:
            print(f"   {type(client).__name__} reads from three nodes", flush=True)
            client.read(work / type(client).__name__)

        print("   repair while serving", flush=True)
        repair = background.submit(run, lrrc, "repair", store, "--node=1", "--node=3", "--node=5")
        while not repair.done():
            Boto3(gateway, tree).read(work)
        repair.result()
        run(lrrc, "verify", store)

        print("   repair while writing", flush=True)
        shutil.rmtree(store / "node-4")
        repair = background.submit(run, lrrc, "repair", store, "--node=4", "--wait=2m")
        s3, written = gateway.client(retries={"total_max_attempts": 20}), 0
        while not repair.done():
            s3.put_object(Bucket="tables", Key=f"meanwhile/{written}", Body=b"x" * 1000)
            written += 1
        repair.result()
        run(lrrc, "verify", store)
        assert run(lrrc, "ls", store, "tables/meanwhile/").count("meanwhile/") == written > 0

        shutil.rmtree(store / "node-2")
        restic = Restic(gateway, tree)
        restic.restic("backup", tree / "many")
        restic.restic("forget", "--prune", "--keep-last=1", "--group-by=host")
        assert "degraded write" in gateway.log.read_text()
        for node in (4, 6):
            shutil.rmtree(store / f"node-{node}")
        restic.restic("--no-lock", "check", "--read-data")
