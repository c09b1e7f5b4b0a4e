"""A gateway as a process, and running other programs."""

from __future__ import annotations

import json
import os
import subprocess
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import boto3
from botocore.config import Config

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

MIB = 1 << 20
ACCESS_KEY = os.environ["AWS_ACCESS_KEY_ID"]
SECRET_KEY = os.environ["AWS_SECRET_ACCESS_KEY"]
REGION = os.environ["AWS_REGION"]
KEYS = {"LRRC_ACCESS_KEY": ACCESS_KEY, "LRRC_SECRET_KEY": SECRET_KEY}


def run(*command: str | Path, status: int = 0, env: dict[str, str] | None = None) -> str:
    """Runs a command, which must exit with `status`, and returns all that it printed."""
    done = subprocess.run(
        command,
        env=os.environ | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
        check=False,
    )
    assert done.returncode == status, f"{command} exited with {done.returncode}:\n{done.stdout}"
    return done.stdout


class Gateway:
    """`lrrc gateway` on a free port of loopback."""

    def __init__(self, lrrc: Path, store: Path, *flags: str, before: Sequence[str] = ()) -> None:
        """`before` is a command that runs it, such as prlimit."""
        self.lrrc, self.store, self.log = lrrc, store, store.with_suffix(".log")
        command: list[str | Path] = [lrrc, "gateway", store, "--listen=127.0.0.1:0", "--json", *flags]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*before, *command], env=os.environ | KEYS, stdout=subprocess.PIPE, stderr=log, text=True
            )
        assert self.process.stdout
        announced = "".join(takewhile(lambda line: line != "}\n", self.process.stdout))
        assert "endpoint" in announced, self.log.read_text()
        self.endpoint: str = json.loads(announced + "}")["endpoint"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.process.kill()
        self.process.communicate()
        log = self.log.read_text()
        if failure:
            print(f"The gateway's log:\n{log}")
        assert ACCESS_KEY not in log and SECRET_KEY not in log

    def client(self, secret_key: str = SECRET_KEY, **settings: Any) -> S3Client:
        """Unless told to, it does not retry, so that no failure is hidden."""
        settings.setdefault("retries", {"total_max_attempts": 1})
        return boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            region_name=REGION,
            aws_access_key_id=ACCESS_KEY,
            aws_secret_access_key=secret_key,
            config=Config(max_pool_connections=16, **settings),
        )
