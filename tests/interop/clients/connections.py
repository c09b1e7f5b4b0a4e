"""`lrrc gateway` over TLS, and beside clients that only hold connections."""

import signal
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import boto3
from command import fetch, new_store
from rig import KEYS, MIB, Gateway, run


def make_certificate(certificate: Path, key: Path) -> None:
    subject = ["-subj", "/CN=lrrc", "-addext", "subjectAltName=IP:127.0.0.1"]
    new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    run("openssl", "req", "-x509", *new_key, *subject, "-keyout", key, "-out", certificate)


def wait_until(is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def tls_serves_clients_and_takes_a_new_certificate(lrrc: Path, work: Path) -> None:
    store, certificate, key = new_store(lrrc, work), work / "cert.pem", work / "key.pem"
    make_certificate(certificate, work / "another.pem")
    make_certificate(work / "another-cert.pem", key)
    flags = [f"--tls-cert={certificate}", f"--tls-key={key}"]
    assert "key.pem" in run(lrrc, "gateway", store, "--listen=127.0.0.1:0", *flags, status=2, env=KEYS)
    make_certificate(certificate, key)
    with Gateway(lrrc, store, *flags) as gateway:

        def round_trip(bucket: str) -> None:
            # Over TLS, boto3 sends its body in unsigned chunks with a trailer.
            s3 = boto3.client("s3", endpoint_url=gateway.endpoint, verify=str(certificate))
            s3.create_bucket(Bucket=bucket)
            s3.put_object(Bucket=bucket, Key="a", Body=b"x" * 20 * MIB)
            assert s3.get_object(Bucket=bucket, Key="a")["Body"].read() == b"x" * 20 * MIB

        def hang_up(answer: str) -> None:
            gateway.process.send_signal(signal.SIGHUP)
            wait_until(lambda: answer in gateway.log.read_text())

        assert gateway.endpoint.startswith("https://")
        round_trip("first")
        key.write_text("no key")
        hang_up("the old certificate stays")
        round_trip("second")
        make_certificate(certificate, key)
        hang_up("read the certificate again")
        round_trip("third")
        served = ssl.get_server_certificate(("127.0.0.1", urlsplit(gateway.endpoint).port or 0))
        assert served.split() == certificate.read_text().split()


def silent_and_stalled_clients_give_way(lrrc: Path, work: Path) -> None:
    """Under this limit the gateway has 96 connections and 10 downloads."""
    with Gateway(lrrc, new_store(lrrc, work), before=["prlimit", "--nofile=256:256"]) as gateway:
        s3 = gateway.client()
        s3.create_bucket(Bucket="bucket")
        s3.put_object(Bucket="bucket", Key="a", Body=b"x" * 24 * MIB)
        url = s3.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": "a"})
        parts = urlsplit(url)
        with ExitStack() as held:

            def connect() -> socket.socket:
                return held.enter_context(socket.create_connection(("127.0.0.1", parts.port), 120))

            for _ in range(200):
                connect()
            for _ in range(25):
                stalled = connect()
                stalled.sendall(f"GET {parts.path}?{parts.query} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
                assert stalled.recv(12) == b"HTTP/1.1 200"
            assert fetch("GET", url) == (200, b"x" * 24 * MIB)
