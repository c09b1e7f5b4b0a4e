#!/usr/bin/env python3
"""Traffic, speed and faults of ssh nodes, on the release binary and through OpenSSH.

    cargo build --release
    scripts/test-ssh benches/ssh.py [--lrrc PATH] [--mib N] [--rounds N] [PART]...

The parts are traffic, encode, repair, delay, faults, remove and logins. Give --lrrc twice to compare
two builds. Bytes are counted, and delay is added, by a relay between ssh and sshd. `cat` moves the
same bytes through the same ssh configuration. Files lie in memory, so that no disk sets the speed.
"""

import argparse
import filecmp
import functools
import json
import os
import queue
import shlex
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

SCRIPT = Path(__file__).resolve()
LRRC = SCRIPT.parent.parent / "target/release/lrrc"
NODES = range(1, 7)
LOST = 4
MIB = 1 << 20

Work = Callable[[], object]
# A node, a command for its host, and the redirections at this end.
Job = tuple[int, str, str]


def relay(round_trip_ms: float, log: Path, command: list[str]) -> None:
    """Passes bytes to and from `command`, late by half the round trip, and logs their counts."""
    # ssh hangs up on its ProxyCommand when it exits, which would lose the counts.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pipesize=MIB)
    assert child.stdin and child.stdout

    def carry(source: int, sink: int, way: str, close: Callable[[], None]) -> None:
        line: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def deliver() -> None:
            try:
                while (item := line.get())[1]:
                    if (wait := item[0] - time.monotonic()) > 0:
                        time.sleep(wait)
                    rest = memoryview(item[1])
                    while rest:
                        rest = rest[os.write(sink, rest) :]
            except BrokenPipeError:
                pass
            close()

        threading.Thread(target=deliver).start()
        count = 0
        while chunk := os.read(source, 256 << 10):
            count += len(chunk)
            line.put((time.monotonic() + round_trip_ms / 2000, chunk))
        line.put((0, b""))
        with log.open("a") as file:
            file.write(f"{way} {count}\n")

    threading.Thread(target=carry, args=(0, child.stdin.fileno(), "sent", child.stdin.close)).start()
    carry(child.stdout.fileno(), 1, "received", lambda: os.close(1))
    child.wait()


class Rig:
    """A store of one file, whose node LOST is local unless `all_remote`."""

    def __init__(self, folder: Path, layout: str, mib: int, all_remote: bool) -> None:
        self.folder = folder
        self.sshd = Path(os.environ["LRRC_TEST_SSHD"])
        self.ssh = ["ssh", "-F", str(self.sshd / "ssh_config")]
        self.remote_command = str(LRRC)
        with (folder / "file").open("wb") as file:
            block = os.urandom(MIB + 1)
            file.writelines(block[:MIB] if i % 2 else block[1:] for i in range(mib))
        # Filled as local directories, which is quicker, and then listed with their hosts.
        self.lrrc("init", "local", "--layout", layout, *(f"--node={folder}/n{n}" for n in NODES))
        self.lrrc("encode", "local", "file")
        hosts = {n: f"ssh://h{n}" if all_remote or n != LOST else "" for n in NODES}
        self.lrrc("init", "vault", *(f"--node={hosts[n]}{folder}/n{n}" for n in NODES))
        self.shard_bytes = self.shard(LOST).stat().st_size

    def start(self, *arguments: str) -> subprocess.Popen[bytes]:
        names = {"LRRC_SSH": shlex.join(self.ssh), "LRRC_REMOTE_COMMAND": self.remote_command}
        command = [str(LRRC), "--quiet", *arguments]
        return subprocess.Popen(command, cwd=self.folder, env=os.environ | names, stdout=subprocess.PIPE)

    def lrrc(self, *arguments: str) -> bytes:
        return finish(self.start(*arguments))

    def shard(self, node: int) -> Path:
        (shard,) = self.folder.glob(f"n{node}/objects/*/*.shard")
        return shard

    def lose(self) -> None:
        shutil.rmtree(self.folder / f"n{LOST}", ignore_errors=True)

    def repair(self, *options: str) -> list[int]:
        report = self.lrrc("repair", "vault", "--node", str(LOST), "--json", *options)
        return list(json.loads(report)["helpers"])

    def use_relay(self, round_trip_ms: float) -> None:
        proxy = [sys.executable, SCRIPT, "relay", round_trip_ms, self.folder / "log", self.sshd / "sshd"]
        self.ssh += ["-o", f"ProxyCommand={shlex.join(map(str, proxy))}"]

    def counted(self, connections: int, work: Work) -> dict[str, int]:
        log = self.folder / "log"
        log.write_text("")
        work()
        wait_until(lambda: len(log.read_text().splitlines()) == 2 * connections)
        lines = [line.split() for line in log.read_text().splitlines()]
        return {way: sum(int(n) for w, n in lines if w == way) for way in ("sent", "received")}

    def cat(self, jobs: list[Job]) -> None:
        lines = [f"exec {shlex.join([*self.ssh, f'h{n}', far])} {here}" for n, far, here in jobs]
        for child in [subprocess.Popen(line, shell=True, cwd=self.folder) for line in lines]:
            finish(child)


def finish(child: subprocess.Popen[bytes]) -> bytes:
    output = child.communicate()[0]
    if child.returncode != 0:
        sys.exit(f"{child.args!r} exited with {child.returncode}")
    return output


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("gave up waiting after 30 s")
        time.sleep(0.005)


@contextmanager
def store(layout: str, mib: int, all_remote: bool = False) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as name:
        yield Rig(Path(name), layout, mib, all_remote)


def race(
    rig: Rig, size: int, rounds: int, reset: Work, ours: Work, peers: dict[str, list[Job]]
) -> None:
    """Times `ours` and each use of `cat` by turns, logins included, and prints their medians."""
    works = {name: functools.partial(rig.cat, jobs) for name, jobs in peers.items()}
    times: dict[str, list[float]] = {name: [] for name in [*peers, "lrrc"]}
    for _ in range(rounds):
        reset()
        for name, work in (*works.items(), ("lrrc", ours)):
            started = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - started)
            for copy in rig.folder.glob("copy-*"):
                copy.unlink()
    for name, each in times.items():
        median = statistics.median(each)
        ratio = statistics.median(times["lrrc"]) / median
        versus = f"; lrrc has {1 / ratio:.0%} of its speed, and takes {ratio:.2f} times as long"
        seconds = " ".join(f"{took:.2f}" for took in each)
        print(f"  {name}: {size / median / 1e6:.0f} MB/s ({seconds} s){versus * (name in peers)}")


def traffic(layout: str, mib: int, _rounds: int) -> None:
    with store(layout, mib) as rig:
        rig.use_relay(0)
        rig.lose()
        rebuild = rig.counted(5, rig.repair)
        verify = rig.counted(5, lambda: rig.lrrc("verify", "vault"))
        print(
            f"{layout}: shard {rig.shard_bytes} B, rebuild received {rebuild['received']} B "
            f"({rebuild['received'] / rig.shard_bytes:.4f} times) and sent {rebuild['sent']} B; verify moved "
            f"{sum(verify.values())} B ({sum(verify.values()) / (5 * rig.shard_bytes):.4%})"
        )


def encode(layout: str, mib: int, rounds: int) -> None:
    with store(layout, mib, all_remote=True) as rig:
        shutil.copy(rig.shard(1), rig.folder / "shard")
        jobs = [(n, f"cat > {rig.folder}/copy-{n}", "< shard") for n in NODES]
        remove = functools.partial(rig.lrrc, "rm", "local", "file")
        put = functools.partial(rig.lrrc, "encode", "vault", "file")
        print(f"{layout}: encode")
        race(rig, mib * MIB, rounds, remove, put, {"cat": jobs})
        rig.lrrc("verify", "local")


def repair(layout: str, mib: int, rounds: int, round_trip_ms: float = 0) -> None:
    with store(layout, mib) as rig:
        rig.lose()
        plan = json.loads(rig.lrrc("repair", "local", "--node", str(LOST), "--dry-run", "--json"))
        with (rig.folder / "file").open("r+b") as file:
            file.truncate(plan["bytes_transferred"] // len(plan["helpers"]))
        jobs = [(n, f"cat {rig.folder}/file", f"< /dev/null > copy-{n}") for n in plan["helpers"]]
        if round_trip_ms:
            rig.use_relay(round_trip_ms)
        # A repair logs in to every node, to learn which versions are current.
        idle = [(n, "true", "< /dev/null") for n in NODES if n not in [LOST, *plan["helpers"]]]
        peers = {"cat, same connections": jobs + idle, "cat, helpers only": jobs}
        print(f"{layout}: repair with {round_trip_ms} ms added")
        race(rig, rig.shard_bytes, rounds, rig.lose, rig.repair, peers)
        rig.lrrc("verify", "local")


def delay(layout: str, mib: int, rounds: int) -> None:
    repair(layout, mib, rounds, 20)


def faults(layout: str, mib: int, _rounds: int) -> None:
    """Kills a helper's `lrrc serve` in a repair, and stops a node's in a read."""
    with store(layout, mib) as rig:
        rig.lose()
        helper = rig.repair("--dry-run")[0]
        rig.remote_command = f"echo $$ >> {rig.folder}/pids; exec {LRRC}"

        def server_of(node: int) -> int:
            for pid in (rig.folder / "pids").read_text().split():
                if rig.shard(node) in (fd.resolve() for fd in Path(f"/proc/{pid}/fd").glob("*")):
                    return int(pid)
            sys.exit(f"no server has the shard of node {node} open; try a larger --mib")

        job = rig.start("repair", "vault", "--node", str(LOST), "--json")
        staged = f"n{LOST}/objects/*/*"
        wait_until(lambda: any(f.stat().st_blocks * 512 > 4 * MIB for f in rig.folder.glob(staged)))
        os.kill(server_of(helper), signal.SIGKILL)
        helpers = json.loads(finish(job))["helpers"]
        rig.lrrc("verify", "local")

        (rig.folder / "pids").unlink()
        job = rig.start("decode", "vault", "file", "-o", "-", "--timeout", "5")
        assert job.stdout
        with (rig.folder / "copy").open("wb") as copy:
            copy.write(job.stdout.read(MIB))
            frozen = server_of(2)
            os.kill(frozen, signal.SIGSTOP)
            started = time.perf_counter()
            shutil.copyfileobj(job.stdout, copy)
        os.kill(frozen, signal.SIGKILL)
        finish(job)
        took = time.perf_counter() - started
        if not filecmp.cmp(rig.folder / "copy", rig.folder / "file", shallow=False):
            sys.exit("the decoded file differs")
        print(f"{layout}: node {helper} killed, rebuilt from {helpers} and verified")
        print(f"{layout}: node 2 frozen, decoded exactly in {took:.1f} s")


def remove(layout: str, mib: int, _rounds: int) -> None:
    with store(layout, mib, all_remote=True) as rig:
        (rig.folder / "tree").mkdir()
        for number in range(2000):
            (rig.folder / f"tree/{number}").write_bytes(os.urandom(1000))
        rig.lrrc("encode", "local", "tree")
        rig.use_relay(30)
        times = []
        for command in (["ls", "vault", "file"], ["rm", "-r", "vault", "tree"]):
            started = time.perf_counter()
            rig.lrrc(*command)
            times.append(time.perf_counter() - started)
        print(f"{layout}: with 30 ms added, ls of one file takes {times[0]:.2f} s, rm -r of 2,000 {times[1]:.2f} s")


def logins(layout: str, mib: int, _rounds: int) -> None:
    """Twenty writes to 14 nodes behind one listening sshd, whose MaxStartups is the default."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    with store(layout, mib) as rig:
        listen = ["-o", f"ListenAddress=127.0.0.1:{port}", "-o", "PidFile=none"]
        sshd = subprocess.Popen([str(shutil.which("sshd")), "-D", "-e", "-f", str(rig.sshd / "sshd_config"), *listen])
        try:
            rig.ssh += ["-o", "ProxyCommand=none"]
            login = [*rig.ssh, "-q", "-p", str(port), "127.0.0.1", "true"]
            wait_until(lambda: subprocess.run(login, check=False).returncode == 0)
            nodes = [f"{rig.folder}/many-{n}" for n in range(14)]
            rig.lrrc("init", "near", "--layout", "rs:10+4", *(f"--node={node}" for node in nodes))
            rig.lrrc("init", "far", *(f"--node=ssh://127.0.0.1:{port}{node}" for node in nodes))
            for number in range(20):
                # A write that misses a node exits with 1, which ends the run.
                rig.lrrc("encode", "far", "file", "--name", str(number))
            rig.lrrc("verify", "near")
        finally:
            sshd.terminate()
            sshd.wait()
        print("14 nodes on one host: 20 writes, and none missed a node")


def main() -> None:
    global LRRC
    if sys.argv[1:2] == ["relay"]:
        return relay(float(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
    # Each part, with the size of its file in MiB and its layouts.
    parts: dict[str, tuple[Callable[[str, int, int], None], int, list[str]]] = {
        "traffic": (traffic, 256, ["exact", "mbr", "rs:2+4", "rs:4+2"]),
        "encode": (encode, 512, ["exact", "mbr"]),
        "repair": (repair, 2048, ["exact", "mbr"]),
        "delay": (delay, 1024, ["exact", "mbr"]),
        "faults": (faults, 256, ["exact", "mbr", "rs:4+2"]),
        "remove": (remove, 1, ["exact"]),
        "logins": (logins, 1, ["exact"]),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), help="what to run (default: all)")
    parser.add_argument("--lrrc", type=Path, action="append", help="the build to measure")
    parser.add_argument("--mib", type=int, help="the size of the file")
    parser.add_argument("--layout", action="append", help="a layout of six nodes")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(parts)}")
    builds = [build.resolve() for build in args.lrrc or [LRRC]]
    if "LRRC_TEST_SSHD" not in os.environ or not all(build.exists() for build in builds):
        parser.error("build with `cargo build --release`, and run this through scripts/test-ssh")
    for name in args.parts:
        run, mib, layouts = parts[name]
        for layout in args.layout or layouts:
            for LRRC in builds:
                if len(builds) > 1:
                    print(LRRC)
                run(layout, args.mib or mib, args.rounds)
                sys.stdout.flush()


if __name__ == "__main__":
    main()
