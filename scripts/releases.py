"""The earlier releases, built from git history, for the scripts that hold this build against them."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")


class Failure(Exception):
    pass


def expect(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    # The variable that may name its binary, which is then not built.
    variable: str

    def unpack(self, into: Path) -> Path:
        into.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", self.commit], cwd=ROOT)
        subprocess.run(["tar", "-xC", into], input=archive, check=True)
        return into

    def binary(self) -> Path:
        return Path(os.environ.get(self.variable) or self.build()).resolve()

    def build(self) -> Path:
        """Shares the dependencies in TARGET. Under its own version and name, it replaces nothing."""
        source = self.unpack(TARGET / f"release-{self.commit}")
        name = f"lrrc-{self.commit}"
        version = f'\nversion = "{self.version}.0'
        manifest = (source / "Cargo.toml").read_text()
        manifest = manifest.replace(version, f"{version}+{self.commit}")
        manifest = manifest.replace('[[bin]]\nname = "lrrc"', f'[[bin]]\nname = "{name}"')
        (source / "Cargo.toml").write_text(manifest)
        build = ["cargo", "build", "--bin", name, "--target-dir", str(TARGET)]
        # As in this tree's profile, which builds quickly.
        profile = {"CARGO_PROFILE_DEV_OPT_LEVEL": "0", "CARGO_PROFILE_DEV_LTO": "off"}
        subprocess.run(build, cwd=source, env=os.environ | profile, check=True)
        return TARGET / "debug" / name


FIRST = Release("0.1", "b8e5e31", "LRRC_RELEASED")
SECOND = Release("0.2", "829036f", "LRRC_RELEASED_0_2")
