"""`kill -9` under 16 writing clients: what was acknowledged reads back, and nothing partial shows."""

from __future__ import annotations

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from botocore.exceptions import BotoCoreError
from rig import MIB, Gateway, run

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client
    from mypy_boto3_s3.type_defs import CompletedPartTypeDef

WRITERS = 16
SIZES = [0, 4096, 4096, 4096, 4096, 100_000, 300_000, 300_000, 5 * MIB]


@dataclass(frozen=True)
class Content:
    seed: int
    size: int

    def make(self) -> bytes:
        return random.Random(self.seed).randbytes(self.size)


@dataclass
class Writer:
    """Has keys of its own, and one request under way at a time."""

    prefix: str
    dice: random.Random
    stored: dict[str, Content] = field(default_factory=dict)
    unchecked: set[str] = field(default_factory=set)
    in_doubt: tuple[str, Content | None] | None = None
    acknowledged: int = 0

    def write_until_killed(self, s3: S3Client, progress: threading.Semaphore) -> None:
        while True:
            key = f"{self.prefix}{self.dice.randrange(40)}"
            content = Content(self.dice.getrandbits(64), self.dice.choice(SIZES))
            action = self.dice.choices(["put", "parts", "delete"], [7, 2, 1])[0]
            self.in_doubt = key, None if action == "delete" else content
            try:
                if action == "put":
                    s3.put_object(Bucket="crash", Key=key, Body=content.make())
                elif action == "parts":
                    upload_in_parts(s3, key, content.make())
                else:
                    s3.delete_object(Bucket="crash", Key=key)
            except BotoCoreError:
                return
            self.accept(*self.in_doubt)
            self.acknowledged += 1
            progress.release()

    def accept(self, key: str, content: Content | None) -> None:
        self.in_doubt = None
        if content:
            self.stored[key] = content
            self.unchecked.add(key)
        else:
            self.stored.pop(key, None)

    def check(self, s3: S3Client) -> None:
        """The write that was cut off may have happened or not. All the others have."""
        listing = s3.list_objects_v2(Bucket="crash", Prefix=self.prefix)
        sizes = {entry["Key"]: entry["Size"] for entry in listing.get("Contents", [])}

        def read(key: str) -> bytes | None:
            return s3.get_object(Bucket="crash", Key=key)["Body"].read() if key in sizes else None

        if self.in_doubt:
            key, content = self.in_doubt
            if read(key) == (content.make() if content else None):
                self.accept(key, content)
            self.unchecked.add(key)
            self.in_doubt = None
        assert sizes == {key: content.size for key, content in self.stored.items()}
        for key in self.unchecked & self.stored.keys():
            assert read(key) == self.stored[key].make(), key
        self.unchecked.clear()


def upload_in_parts(s3: S3Client, key: str, content: bytes) -> None:
    upload = s3.create_multipart_upload(Bucket="crash", Key=key)["UploadId"]
    parts: list[CompletedPartTypeDef] = []
    for number, body in enumerate([content[:-1000], content[-1000:]], 1):
        part = s3.upload_part(Bucket="crash", Key=key, UploadId=upload, PartNumber=number, Body=body)
        parts.append({"PartNumber": number, "ETag": part["ETag"]})
    s3.complete_multipart_upload(Bucket="crash", Key=key, UploadId=upload, MultipartUpload={"Parts": parts})


def acknowledged_writes_survive(lrrc: Path, work: Path, kills: int) -> None:
    store, dice = work / "crashing", random.Random(0)
    writers = [Writer(f"{number}/", random.Random(number)) for number in range(WRITERS)]
    run(lrrc, "init", store)
    with Gateway(lrrc, store) as gateway:
        gateway.client().create_bucket(Bucket="crash")

    for _ in range(kills):
        with ThreadPoolExecutor(WRITERS) as threads, Gateway(lrrc, store) as gateway:
            s3, progress = gateway.client(), threading.Semaphore(0)
            for writer in writers:
                writer.check(s3)
            writing = [threads.submit(writer.write_until_killed, s3, progress) for writer in writers]
            for _ in range(dice.randrange(1, 50)):
                assert progress.acquire(timeout=120), [w.exception() for w in writing if w.done()]
            time.sleep(dice.random() / 20)
            assert not any(w.done() for w in writing), [w.exception() for w in writing if w.done()]
            gateway.process.kill()
            for stopped in writing:
                stopped.result()

    run(lrrc, "repair", store)
    run(lrrc, "verify", store)
    with Gateway(lrrc, store) as gateway:
        s3 = gateway.client()
        for writer in writers:
            writer.unchecked = set(writer.stored)
            writer.check(s3)
    print(f"   {sum(writer.acknowledged for writer in writers)} writes were acknowledged")
