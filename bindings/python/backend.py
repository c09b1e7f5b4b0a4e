"""Maturin's build, with the `lrrc` command added to the wheel.

Maturin builds either a module or a program. The command is the native one, so it starts at once,
and an ssh node can run it.
"""

import json
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import maturin

HERE = Path(__file__).parent


def build_wheel(
    wheel_directory: str,
    config_settings: Mapping[str, Any] | None = None,
    metadata_directory: str | None = None,
) -> str:
    """`--config-settings profile=dev` gives a quick build that is not optimized."""
    profile = (config_settings or {}).get("profile", "release")
    scripts = HERE / "lrrc.data" / "scripts"
    scripts.mkdir(parents=True, exist_ok=True)
    shutil.copy(build_command(profile), scripts)
    settings = {"maturin.build-args": f"--profile {profile} --compatibility pypi"}
    try:
        return str(maturin.build_wheel(wheel_directory, settings, metadata_directory))
    finally:
        shutil.rmtree(scripts.parent)


def build_command(profile: str) -> str:
    packages = ["--package", "lrrc", "--package", "lrrc-python"]
    build = ["cargo", "build", "--locked", "--profile", profile, *packages, "--bin", "lrrc"]
    lines = subprocess.check_output([*build, "--message-format=json-render-diagnostics"], cwd=HERE)
    paths = (json.loads(line).get("executable") for line in lines.splitlines())
    return str(next(filter(None, paths)))
