"""The trees that are stored. The same arguments always give the same files."""

import random
from collections.abc import Callable
from pathlib import Path

PHOTO = 3_000_000
RUNS = 20
SIZES: dict[str, Callable[[random.Random, int], int]] = {
    "large": lambda dice, total: total,
    "photos": lambda dice, total: PHOTO,
    "mixed": lambda dice, total: int(20_000 * 400 ** dice.random()),
}
WORKS = [*SIZES, "aged"]


def write(path: Path, size: int, dice: random.Random) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for offset in range(0, size, 1 << 24):
            file.write(dice.randbytes(min(1 << 24, size - offset)))


def files(tree: Path) -> list[Path]:
    return sorted(path for path in tree.rglob("*") if path.is_file())


def size_of(tree: Path) -> int:
    return sum(path.stat().st_size for path in files(tree))


def make(tree: Path, work: str, total: int) -> None:
    dice = random.Random(1)
    made = number = 0
    while made < total:
        size = SIZES[work](dice, total)
        write(tree / f"{number // 50:03}" / f"{number:05}", size, dice)
        made += size
        number += 1


def age(tree: Path, total: int, mirror: Callable[[], object]) -> None:
    """Grows a mixed tree to `total` bytes in many runs, with new files and deletes all over it."""
    dice = random.Random(1)
    tree.mkdir()
    for run in range(1, RUNS + 1):
        for path in files(tree):
            if dice.random() < 0.03:
                path.unlink()
        made = size_of(tree)
        while made < total * run // RUNS:
            size = SIZES["mixed"](dice, total)
            write(tree / f"{dice.randrange(12):03}" / f"{dice.getrandbits(40):010x}", size, dice)
            made += size
        mirror()
