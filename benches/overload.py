"""Measures a gateway with 1,024 open files beside silent, stalled and trickling clients.

    python3 benches/overload.py LRRC [--layout L]

LRRC has the feature `gateway`. Needs Linux and prlimit. Everything is on loopback.
"""

import argparse
import base64
import hmac
import os
import re
import resource
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

MIB: int = 1 << 20
ACCESS_KEY: str = "bench"
SECRET_KEY: str = "bench-secret"
SILENT: int = 2000
STALLED: int = 300
TRICKLING: int = 32
SECONDS: int = 25


def signed(method: str, path: str) -> str:
    expires = int(time.time()) + 3600
    digest = hmac.digest(SECRET_KEY.encode(), f"{method}\n\n\n{expires}\n{path}".encode(), "sha1")
    fields = {"AWSAccessKeyId": ACCESS_KEY, "Expires": expires, "Signature": base64.b64encode(digest)}
    return f"{path}?{urlencode(fields)}"


def ask(port: int, method: str, path: str, body: bytes | None = None) -> int:
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request(method, signed(method, path), body)
    response = connection.getresponse()
    response.read()
    connection.close()
    return response.status


def begin(port: int, method: str, path: str, length: int = 0) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    head = f"{method} {signed(method, path)} HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n"
    connection.sendall(head.encode())
    return connection


def status_so_far(connection: socket.socket) -> str:
    try:
        return connection.recv(12, socket.MSG_DONTWAIT)[9:].decode() or "closed"
    except BlockingIOError:
        return "under way"
    except OSError:
        return "closed"


def memory(pid: int, field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) >> 10


def measure(port: int, pid: int) -> None:
    for path, body in [("/bench", b""), ("/bench/small", b"x"), ("/bench/large", os.urandom(24 * MIB))]:
        assert ask(port, "PUT", path, body) == 200
    held: list[socket.socket] = []
    uploads: list[socket.socket] = []
    downloads: list[socket.socket] = []

    def load() -> None:
        uploads.extend(begin(port, "PUT", f"/bench/{n}", 64 * MIB) for n in range(TRICKLING))
        downloads.extend(begin(port, "GET", "/bench/large") for _ in range(STALLED))
        held.extend(socket.create_connection(("127.0.0.1", port)) for _ in range(SILENT))

    loading = threading.Thread(target=load)
    loading.start()
    times: list[float] = []
    gets: Counter[int] = Counter()
    end = time.monotonic() + SECONDS
    while time.monotonic() < end:
        began = time.monotonic()
        gets[ask(port, "GET", "/bench/small")] += 1
        times.append(time.monotonic() - began)
        for upload in uploads:
            with suppress(OSError):
                upload.send(b"x", socket.MSG_DONTWAIT)
        time.sleep(0.1)
    loading.join()
    print(f"small gets: {dict(gets)}, median {statistics.median(times):.3f} s, longest {max(times):.3f} s")
    print(f"downloads: {dict(Counter(map(status_so_far, downloads)))}")
    print(f"uploads: {dict(Counter(map(status_so_far, uploads)))}")
    for connection in held + uploads + downloads:
        connection.close()
    time.sleep(12)
    print(f"memory: {memory(pid, 'VmHWM')} MiB at the peak, {memory(pid, 'VmRSS')} MiB afterwards")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lrrc", type=Path)
    parser.add_argument("--layout", default="rs:4+2")
    options = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([options.lrrc, "init", scratch, "--layout", options.layout, "-q"], check=True)
        serve = [options.lrrc, "gateway", scratch, "--listen", "127.0.0.1:0", "--json", "-q"]
        keys = {"LRRC_ACCESS_KEY": ACCESS_KEY, "LRRC_SECRET_KEY": SECRET_KEY}
        with subprocess.Popen(
            ["prlimit", "--nofile=1024:1024", *serve],
            env=os.environ | keys,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        ) as gateway:
            try:
                assert gateway.stdout
                endpoint = next(line for line in gateway.stdout if "endpoint" in line)
                measure(int(re.findall(r":(\d+)", endpoint)[0]), gateway.pid)
            finally:
                gateway.kill()


if __name__ == "__main__":
    main()
