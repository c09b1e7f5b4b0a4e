import random
import shutil
from pathlib import Path

import lrrc
import pytest


@pytest.fixture
def content():
    return lambda size, seed=0: random.Random(seed).randbytes(size)


@pytest.fixture
def store(tmp_path):
    return lrrc.Store.create(tmp_path / "vault", "rs:4+2", sync=False)


@pytest.fixture
def lose(store):
    def lose(*nodes):
        for node in nodes:
            shutil.rmtree(Path(store.path) / f"node-{node}")

    return lose
