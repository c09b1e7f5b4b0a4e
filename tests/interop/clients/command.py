"""`lrrc gateway` as a command: its keys, flags and signals."""

import socket
import time
from collections.abc import Callable
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from botocore import UNSIGNED
from botocore.exceptions import ClientError
from rig import KEYS, MIB, Gateway, run


def new_store(lrrc: Path, work: Path) -> Path:
    run(lrrc, "init", work / "vault")
    return work / "vault"


def refusal(request: Callable[[], object]) -> str:
    """The code of the error that a request must end in."""
    try:
        request()
    except ClientError as error:
        return error.response["Error"]["Code"]
    raise AssertionError("the request was not refused")


def fetch(method: str, url: str, body: bytes | None = None) -> tuple[int, bytes]:
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=120)
    connection.request(method, f"{parts.path}?{parts.query}", body)
    response = connection.getresponse()
    return response.status, response.read()


def it_starts_only_with_keys_and_an_address(lrrc: Path, work: Path) -> None:
    store = new_store(lrrc, work)

    def refused(address: str, status: int, keys: dict[str, str]) -> str:
        return run(lrrc, "gateway", store, "--listen", address, status=status, env=keys)

    assert "LRRC_ACCESS_KEY is not set" in refused("127.0.0.1:0", 2, {})
    assert "LRRC_SECRET_KEY is not set" in refused("127.0.0.1:0", 2, KEYS | {"LRRC_SECRET_KEY": ""})
    assert "hunter2" not in refused("127.0.0.1:0", 2, KEYS | {"LRRC_SECRET_KEY": "hunter2"})
    assert "127.0.0.1:9000]" in run(lrrc, "gateway", "--help")
    assert "an address and a port" in refused("9000", 2, KEYS)
    with Gateway(lrrc, store) as gateway:
        assert "another address" in refused(urlsplit(gateway.endpoint).netloc, 4, KEYS)
        assert "warning" not in gateway.log.read_text()


def only_valid_signatures_get_in(lrrc: Path, work: Path) -> None:
    with Gateway(lrrc, new_store(lrrc, work)) as gateway:
        gateway.client().create_bucket(Bucket="bucket")
        assert refusal(gateway.client("another secret").list_buckets) == "SignatureDoesNotMatch"
        assert refusal(gateway.client(signature_version=UNSIGNED).list_buckets) == "AccessDenied"

        # Unless it is told otherwise, boto3 signs URLs with version 2.
        for version in [None, "s3v4"]:
            good = gateway.client(signature_version=version).generate_presigned_url
            wrong = gateway.client("another secret", signature_version=version).generate_presigned_url
            where = {"Bucket": "bucket", "Key": "a b+c"}
            requests = [("PUT", "put_object", b"content"), ("GET", "get_object", None)]
            expiring = [good(operation, where, ExpiresIn=1) for _, operation, _ in requests]
            time.sleep(2)
            for (method, operation, body), expired in zip(requests, expiring, strict=True):
                assert fetch(method, expired, body)[0] == 403
                assert fetch(method, wrong(operation, where), body)[0] == 403
                assert fetch(method, good(operation, where), body) == (200, b"" if body else b"content")


def read_only_refuses_writes(lrrc: Path, work: Path) -> None:
    (work / "photos").mkdir()
    (work / "photos/cat").write_text("meow")
    run(lrrc, "encode", work / "vault", work / "photos")
    with Gateway(lrrc, work / "vault", "--read-only") as gateway:
        s3 = gateway.client()
        assert refusal(lambda: s3.delete_object(Bucket="photos", Key="cat")) == "AccessDenied"
        assert s3.get_object(Bucket="photos", Key="cat")["Body"].read() == b"meow"


def sigterm_lets_a_request_finish(lrrc: Path, work: Path) -> None:
    store, content = new_store(lrrc, work), b"x" * MIB
    with Gateway(lrrc, store) as gateway:
        s3 = gateway.client()
        s3.create_bucket(Bucket="bucket")
        url = urlsplit(s3.generate_presigned_url("put_object", {"Bucket": "bucket", "Key": "a"}))
        with socket.create_connection(("127.0.0.1", url.port), timeout=120) as connection:
            head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\n"
            connection.sendall(f"{head}Content-Length: {MIB}\r\nExpect: 100-continue\r\n\r\n".encode())
            answers = connection.makefile("rb")
            assert answers.readline() + answers.readline() == b"HTTP/1.1 100 Continue\r\n\r\n"
            gateway.process.terminate()
            time.sleep(0.5)
            connection.sendall(content)
            assert answers.readline() == b"HTTP/1.1 200 OK\r\n"
        assert gateway.process.wait(120) == 0
    run(lrrc, "decode", store, "bucket/a", "-o", work / "a")
    assert (work / "a").read_bytes() == content
