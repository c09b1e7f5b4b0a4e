"""`scripts/test-bindings` builds the stand-in under both names, in the folder STAND_INS."""

import os
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def stand_ins():
    return Path(os.environ["STAND_INS"])


@pytest.fixture
def run(stand_ins, tmp_path):
    """Runs a program on ISA-L, or on the stand-in of that name, and checks which of them coded."""

    def run(words, stand_in=None):
        environment = {"PATH": os.environ["PATH"], "LRRC_ISAL_REPORT": "1"}
        if stand_in:
            environment["LD_PRELOAD"] = str(stand_ins / stand_in)
        done = subprocess.run(
            words, env=environment, cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        assert ("lrrc-isal: coding with" in done.stderr) == bool(stand_in), done.stderr

    return run
