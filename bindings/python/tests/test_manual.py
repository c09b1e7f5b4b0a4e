"""The Python examples of the README and the manual run as they are printed."""

import re
import warnings
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[3]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (PROJECT / page).read_text(), re.DOTALL)
    assert blocks
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        exec("".join(blocks), {})  # noqa: S102
