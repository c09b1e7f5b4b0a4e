#!/usr/bin/env python3
"""`lrrc gateway` with rs:4+2 beside `rclone serve s3` and SeaweedFS, on loopback.

Needs curl and wrk from Debian, botocore from PyPI, rclone 1.65 or later, and SeaweedFS. Version 4.18 of
that fails concurrent puts, and 4.48 works. curl moves the large objects and wrk the small ones,
with the same signed requests for each server.
"""

import argparse
import filecmp
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

MIB = 1 << 20
CONNECTIONS = 32
SMALL_OBJECTS = 256
SMALL_BODY = b"x" * 4096
ACCESS_KEY, SECRET_KEY = "loopback-key", "loopback-secret"
ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "AWS_EC2_METADATA_DISABLED": "true",
    "LRRC_ACCESS_KEY": ACCESS_KEY,
    "LRRC_SECRET_KEY": SECRET_KEY,
}


def run(*command: str | Path) -> str:
    return subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, check=True).stdout


@dataclass
class Server:
    name: str
    address: str
    process: subprocess.Popen[bytes]

    def sign(self, method: str, path: str) -> dict[str, str]:
        headers = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}
        request = AWSRequest(method, f"http://{self.address}{path}", headers)
        SigV4Auth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", "us-east-1").add_auth(request)
        return dict(request.headers.items())

    def ask(self, method: str, path: str, body: bytes = b"") -> None:
        connection = HTTPConnection(self.address, timeout=60)
        connection.request(method, path, body, self.sign(method, path))
        response = connection.getresponse()
        if response.status >= 300:
            raise OSError(f"{self.name}: {method} {path}: {response.read()!r}")

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + 60
        for path in ["/bench", "/bench/small/first"]:
            while True:
                try:
                    self.ask("PUT", path, SMALL_BODY if "first" in path else b"")
                    break
                except OSError:
                    if time.monotonic() > deadline or self.process.poll() is not None:
                        raise
                    time.sleep(0.2)

    def curl(self, method: str, path: str, *arguments: str | Path) -> float:
        """The seconds that one transfer takes."""
        headers = [f"-H{name}: {value}" for name, value in self.sign(method, path).items()]
        url = f"http://{self.address}{path}"
        return float(run("curl", "-sSf", "-w%{time_total}", *headers, *arguments, url))

    def put(self, path: str, source: Path) -> float:
        return self.curl("PUT", path, "-T", source, "-o/dev/null")

    def get(self, path: str, output: Path = Path("/dev/null")) -> float:
        return self.curl("GET", path, "-o", output)

    def wrk(self, method: str, seconds: int) -> float:
        """Requests a second for the small objects, taken in turn."""
        body = json.dumps(SMALL_BODY.decode()) if method == "PUT" else "nil"
        lines = ["local requests, count = {}, 0", "function init()"]
        for number in range(SMALL_OBJECTS):
            path = f"/bench/small/{number}"
            headers = ", ".join(f'["{name}"] = "{value}"' for name, value in self.sign(method, path).items())
            lines.append(f'table.insert(requests, wrk.format("{method}", "{path}", {{{headers}}}, {body}))')
        lines += ["end", "function request() count = count + 1; return requests[count % #requests + 1] end"]
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
            print(*lines, sep="\n", file=script, flush=True)
            load = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=30s"]
            report = run("wrk", *load, "-s", script.name, f"http://{self.address}")
        rate = re.search(r"Requests/sec: *([0-9.]+)", report)
        if not rate or "Non-2xx" in report or "Socket errors" in report:
            raise SystemExit(f"{self.name} failed some requests:\n{report}")
        return float(rate[1])

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


def command_of(name: str, lrrc: Path, home: Path, port: int) -> list[str | Path]:
    if name in ("lrrc", "release"):
        run(lrrc, "init", home / "vault", "--layout=rs:4+2", "--quiet")
        return [lrrc, "gateway", home / "vault", f"--listen=127.0.0.1:{port}"]
    if name == "rclone":
        (home / "buckets").mkdir()
        flags = f"--config=/dev/null --addr=127.0.0.1:{port} --auth-key={ACCESS_KEY},{SECRET_KEY}"
        return ["rclone", "serve", "s3", *flags.split(), "--cache-dir=cache", "buckets"]
    keys = [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]
    identity = {"name": "lrrc", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (home / "s3.json").write_text(json.dumps({"identities": [identity]}))
    # Without the first three, SeaweedFS binds the LAN address and reports telemetry.
    flags = f"""-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -dir=.
        -master.port={port + 1} -volume.port={port + 2} -filer.port={port + 3}
        -volume.max=100 -master.volumeSizeLimitMB=1024 -filer.localSocket=filer.sock
        -s3 -s3.port={port} -s3.config=s3.json -s3.localSocket=s3.sock"""
    usage = subprocess.run(["weed", "server", "-h"], capture_output=True, text=True, check=False).stderr
    # Later versions open more ports.
    more_ports = [f"{flag}=0" for flag in ("-s3.port.iceberg", "-s3.port.lance") if flag in usage]
    return ["weed", "server", *flags.split(), *more_ports]


@contextmanager
def serve(name: str, lrrc: Path, work: Path, port: int) -> Iterator[Server]:
    home = Path(tempfile.mkdtemp(dir=work))
    command, quiet = command_of(name, lrrc, home, port), subprocess.DEVNULL
    environment = ENVIRONMENT | {"HOME": str(home)}
    with subprocess.Popen(command, cwd=home, env=environment, stdout=quiet, stderr=quiet) as process:
        try:
            yield Server(name, f"127.0.0.1:{port}", process)
        finally:
            process.kill()


def race(title: str, servers: list[Server], rounds: int, measure: Callable[[Server], float]) -> None:
    """Prints each server's median over interleaved rounds. None pays for what another left unsynced."""
    figures: dict[str, list[float]] = {server.name: [] for server in servers}
    for _ in range(rounds):
        for server in servers:
            os.sync()
            figures[server.name].append(measure(server))
    print(title)
    for name, own in figures.items():
        print(f"  {name:10} {statistics.median(own):7.0f}  ({min(own):.0f} to {max(own):.0f})", flush=True)


def noise(path: Path, mib: int) -> Path:
    block = os.urandom(MIB + mib)
    with path.open("wb") as file:
        for offset in range(mib):
            file.write(block[offset : offset + MIB])
    return path


def large(servers: list[Server], work: Path, mib: int, rounds: int) -> None:
    source = noise(work / "large", mib)
    race(f"put {mib} MiB, MiB/s", servers, rounds, lambda server: mib / server.put("/bench/large", source))
    for server in servers:
        server.get("/bench/large", work / "copy")
        if not filecmp.cmp(source, work / "copy", shallow=False):
            raise SystemExit(f"{server.name} gave back other bytes")
        (work / "copy").unlink()
    race(f"get {mib} MiB, cached, MiB/s", servers, rounds, lambda server: mib / server.get("/bench/large"))


def small(servers: list[Server], rounds: int) -> None:
    with ThreadPoolExecutor(CONNECTIONS) as threads:
        paths = [f"/bench/small/{number}" for number in range(SMALL_OBJECTS)]
        puts = [threads.submit(server.ask, "PUT", path, SMALL_BODY) for server in servers for path in paths]
    for put in puts:
        put.result()
    title = f"4 KiB at {CONNECTIONS} connections, requests/s"
    race(f"get {title}", servers, rounds, lambda server: server.wrk("GET", 1))
    race(f"put {title}", servers, rounds, lambda server: server.wrk("PUT", 1))


def memory(server: Server, work: Path) -> None:
    source = noise(work / "medium", 64)
    paths = [f"/bench/medium/{number}" for number in range(CONNECTIONS)]
    with ThreadPoolExecutor(CONNECTIONS) as threads:
        list(threads.map(lambda path: server.put(path, source), paths))
        print(f"{server.name}: peak memory after {CONNECTIONS} puts of 64 MiB at once: {server.peak_mib():.0f} MiB")
        list(threads.map(server.get, paths))
        print(f"and after as many gets: {server.peak_mib():.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lrrc", type=Path, help="a release build with the feature gateway")
    parser.add_argument("--release", type=Path, help="an earlier release, to run beside it")
    parser.add_argument("--only", choices=["large", "small", "memory"])
    parser.add_argument("--servers", default="lrrc,rclone,seaweedfs")
    parser.add_argument("--mib", type=int, default=1024, help="the size of the large object")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--port", type=int, default=18100, help="the first of 40 free ports")
    options = parser.parse_args()
    lrrc = options.lrrc.resolve()
    binaries = {"release": options.release.resolve()} if options.release else {}

    with tempfile.TemporaryDirectory() as directory:
        work = Path(directory)
        if options.only != "memory":
            with ExitStack() as stack:
                servers = [
                    stack.enter_context(serve(name, binaries.get(name, lrrc), work, options.port + 10 * index))
                    for index, name in enumerate([*options.servers.split(","), *binaries])
                ]
                for server in servers:
                    server.wait_until_ready()
                if options.only != "large":
                    small(servers, options.rounds)
                if options.only != "small":
                    large(servers, work, options.mib, options.rounds)
        if options.only in (None, "memory"):
            for name, binary in ({"lrrc": lrrc} | binaries).items():
                with serve(name, binary, work, options.port) as server:
                    server.wait_until_ready()
                    memory(server, work)


if __name__ == "__main__":
    main()
