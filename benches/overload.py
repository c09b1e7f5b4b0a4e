"""Measures a gateway with 1,024 open files under three loads.

    python3 benches/overload.py LRRC [crowd | puts | uploads] [--layout L] [--count N]

crowd:   a small get beside silent, stalled and trickling clients.
puts:    its memory over 1,000,000 small puts.
uploads: a page of ten unfinished uploads among 1,000 and among 20,000.

LRRC has the feature `gateway`. Needs Linux and prlimit. Everything is on loopback.
"""

import argparse
import base64
import hmac
import os
import re
import resource
import selectors
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterable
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
CONNECTIONS: int = 128
STEPS: int = 10


def signed(method: str, path: str) -> str:
    expires = int(time.time()) + 3600
    digest = hmac.digest(SECRET_KEY.encode(), f"{method}\n\n\n{expires}\n{path}".encode(), "sha1")
    fields = {"AWSAccessKeyId": ACCESS_KEY, "Expires": expires, "Signature": base64.b64encode(digest)}
    return f"{path}{'&' if '?' in path else '?'}{urlencode(fields)}"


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


def send_all(port: int, method: str, paths: Iterable[str], body: bytes) -> None:
    """Keeps many connections busy until each path has had its request, and a 200."""
    waiting = iter(paths)
    selector = selectors.DefaultSelector()

    def send_next(connection: socket.socket) -> None:
        path = next(waiting, None)
        if path is None:
            selector.unregister(connection)
            connection.close()
            return
        head = f"{method} {signed(method, path)} HTTP/1.1\r\nHost: a\r\nContent-Length: {len(body)}\r\n\r\n"
        connection.sendall(head.encode() + body)

    for _ in range(CONNECTIONS):
        connection = socket.create_connection(("127.0.0.1", port))
        selector.register(connection, selectors.EVENT_READ, connection)
        send_next(connection)
    while selector.get_map():
        for key, _ in selector.select():
            # The gateway writes so short an answer in one piece.
            answer = key.data.recv(4096)
            assert answer.startswith(b"HTTP/1.1 200"), answer
            send_next(key.data)


def puts(port: int, pid: int, count: int) -> None:
    assert ask(port, "PUT", "/bench", b"") == 200
    step, body = count // STEPS, os.urandom(4096)
    for first in range(0, count, step):
        began = time.monotonic()
        send_all(port, "PUT", (f"/bench/{n}" for n in range(first, first + step)), body)
        rate = step / (time.monotonic() - began)
        now, peak = memory(pid, "VmRSS"), memory(pid, "VmHWM")
        print(f"{first + step} puts, {rate:.0f} a second: {now} MiB, {peak} at the peak", flush=True)


def uploads(port: int, count: int) -> None:
    assert ask(port, "PUT", "/bench", b"") == 200
    for first, end in [(0, count // 20), (count // 20, count)]:
        send_all(port, "POST", (f"/bench/{n}?uploads" for n in range(first, end)), b"")
        path = signed("GET", "/bench?uploads") + "&max-uploads=10&key-marker=5"
        connection = HTTPConnection("127.0.0.1", port, timeout=60)
        times: list[float] = []
        for _ in range(50):
            began = time.monotonic()
            connection.request("GET", path)
            assert connection.getresponse().read().count(b"<Upload>") == 10
            times.append(time.monotonic() - began)
        print(f"ten of {end} uploads are listed in {statistics.median(times) * 1000:.2f} ms")


def crowd(port: int, pid: int) -> None:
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
    parser.add_argument("load", nargs="?", choices=["crowd", "puts", "uploads"], default="crowd")
    parser.add_argument("--count", type=int, help="how many puts or uploads")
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
                port = int(re.findall(r":(\d+)", endpoint)[0])
                if options.load == "puts":
                    puts(port, gateway.pid, options.count or 1_000_000)
                elif options.load == "uploads":
                    uploads(port, options.count or 20_000)
                else:
                    crowd(port, gateway.pid)
            finally:
                gateway.kill()


if __name__ == "__main__":
    main()
