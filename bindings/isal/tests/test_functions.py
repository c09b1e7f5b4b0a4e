"""Each function gives the bytes that the system's ISA-L gives."""

import ctypes
import random
import subprocess
import threading
from ctypes import c_ubyte, c_void_p

import pytest

GUARD = b"\xa5" * 64


@pytest.fixture(scope="module")
def paths(stand_ins):
    folder = subprocess.check_output(["pkg-config", "--variable=libdir", "libisal"], text=True)
    return f"{folder.strip()}/libisal.so.2", str(stand_ins / "libisal.so.2")


@pytest.fixture(scope="module")
def libraries(paths):
    theirs, ours = map(ctypes.CDLL, paths)
    assert hasattr(theirs, "crc32_ieee") and not hasattr(ours, "crc32_ieee")
    for library in (theirs, ours):
        library.gf_mul.restype = library.gf_inv.restype = c_ubyte
    return theirs, ours


class Buffer:
    """Bytes at any alignment, between guards that must stay as they are."""

    def __init__(self, dice, content, alignment=1):
        self.memory = ctypes.create_string_buffer(len(content) + 4 * len(GUARD))
        start = ctypes.addressof(self.memory) + len(GUARD) + dice.randrange(64)
        self.start, self.size = start + -start % alignment, len(content)
        self._as_parameter_ = c_void_p(self.start)
        ctypes.memmove(self.start - len(GUARD), GUARD + content + GUARD, self.size + 2 * len(GUARD))

    def read(self):
        whole = ctypes.string_at(self.start - len(GUARD), self.size + 2 * len(GUARD))
        assert whole.startswith(GUARD) and whole.endswith(GUARD)
        return whole[len(GUARD) : -len(GUARD)]


def pointers(buffers):
    return (c_void_p * len(buffers))(*(buffer.start for buffer in buffers))


def buffers(dice, count, size, alignment=1):
    return [Buffer(dice, dice.randbytes(size), alignment) for _ in range(count)]


def tables_of(library, dice, k, rows, matrix):
    tables = Buffer(dice, bytes(32 * k * rows))
    library.ec_init_tables(k, rows, matrix, tables)
    return tables.read()


def agree(libraries, seeds, job):
    for seed in seeds:
        theirs, ours = (job(library, random.Random(seed)) for library in libraries)
        assert theirs == ours, f"seed {seed}"


def test_every_function_that_reads_tables_is_replaced(paths):
    def coding_functions(path):
        lines = subprocess.check_output(["nm", "-D", "--defined-only", path], text=True)
        names = {line.split()[-1] for line in lines.splitlines()}
        return {name for name in names if name.startswith(("ec_", "gf_")) and "slver" not in name}

    theirs, ours = map(coding_functions, paths)
    # Those for GFNI have their own function to make tables.
    assert len(theirs) > 20 and all("gfni" in name for name in theirs - ours)


def test_the_field(libraries):
    def job(library, _):
        return [(library.gf_inv(a), [library.gf_mul(a, b) for b in range(256)]) for a in range(256)]

    agree(libraries, [0], job)


@pytest.mark.parametrize("function", ["gf_gen_rs_matrix", "gf_gen_cauchy1_matrix"])
def test_the_generators(function, libraries):
    def job(library, dice):
        k = dice.randint(1, dice.choice([20, 200]))
        rows = dice.randint(k, 256)
        (matrix,) = buffers(dice, 1, rows * k)
        getattr(library, function)(matrix, rows, k)
        return matrix.read()

    agree(libraries, range(100), job)


def test_inverses_and_singular_matrices(libraries):
    singular = set()

    def job(library, dice):
        n = dice.randint(1, 24)
        matrix = Buffer(dice, bytes(dice.choices(range(dice.choice([2, 256])), k=n * n)))
        (inverse,) = buffers(dice, 1, n * n)
        status = library.gf_invert_matrix(matrix, inverse, n)
        singular.add(status != 0)
        return status or inverse.read()

    agree(libraries, range(400), job)
    assert singular == {True, False}


def encode(library, dice):
    """With tables that were copied, and then sliced by rows. Some are used until they are searched."""
    k, rows = dice.randint(1, 40), dice.randint(1, 14)
    is_long = dice.random() < 0.1
    size = dice.randrange(300_000, 400_000) if is_long else dice.randrange(dice.choice([70, 9000]))
    matrix = Buffer(dice, dice.randbytes((k + rows) * k))
    if generate := dice.choice([None, library.gf_gen_rs_matrix, library.gf_gen_cauchy1_matrix]):
        generate(matrix, k + rows, k)
    tables = tables_of(library, dice, k, rows, matrix.read()[k * k :])
    first = dice.choice([0, dice.randrange(rows)])
    sliced = Buffer(dice, tables[32 * k * first :])
    sources, targets = buffers(dice, k, size), buffers(dice, rows - first, size)
    results = []
    for _ in range(8 if is_long else 1):
        library.ec_encode_data(size, k, len(targets), sliced, pointers(sources), pointers(targets))
        results.append([target.read() for target in targets])
    index = dice.randrange(k)
    change = sources[-1]
    library.ec_encode_data_update(size, k, len(targets), index, sliced, change, pointers(targets))
    return results, [buffer.read() for buffer in targets + sources]


def test_random_shapes_lengths_and_alignments(libraries):
    agree(libraries, range(500), encode)


def test_threads_that_come_and_go(libraries):
    passed = []

    def work(first):
        agree(libraries, range(first, first + 15), encode)
        passed.append(first)

    threads = [threading.Thread(target=work, args=[1000 + 15 * index]) for index in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(passed) == len(threads)


def test_the_functions_on_vectors(libraries):
    def job(library, dice):
        k, size = dice.randint(2, 20), 32 * dice.randint(2, 400)
        tables = Buffer(dice, bytes(32 * k * 3))
        for index in range(k * 3):
            library.gf_vect_mul_init(dice.randrange(256), c_void_p(tables.start + 32 * index))
        sources, targets = buffers(dice, k, size, 32), buffers(dice, 10, size, 32)
        statuses = [
            library.gf_vect_mul(size, tables, sources[0], targets[0]),
            library.xor_gen(k + 1, size, pointers([*sources, targets[1]])),
            library.xor_gen(2, size, pointers([sources[0], targets[1]])) != 0,
            # In place, with the target among the sources.
            library.xor_gen(3, size, pointers([sources[0], targets[2], targets[2]])),
        ]
        library.gf_vect_dot_prod_base(size, k, tables, pointers(sources), targets[3])
        library.gf_vect_mad_base(size, k, k - 1, tables, sources[0], targets[4])
        library.gf_3vect_dot_prod_sse(size, k, tables, pointers(sources), pointers(targets[5:8]))
        library.gf_2vect_mad_sse(size, k, 1, tables, sources[1], pointers(targets[8:]))
        return statuses, [buffer.read() for buffer in [tables, *targets]]

    agree(libraries, range(100), job)
