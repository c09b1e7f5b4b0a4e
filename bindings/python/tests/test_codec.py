import array
import mmap
import pickle
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import lrrc
import numpy
import pytest

LAYOUTS = ["exact", "exact:8,5,3,1", "mbr", "rs:1+2", "rs:10+4", "msr:10+4", "regen:9,6,7,4"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_k_shards_in_any_order_give_the_data(layout, content):
    codec, dice = lrrc.Codec(layout), random.Random(1)
    for size in (0, 1, 5000, 1_000_001):
        data = content(size)
        shards = codec.encode(data)
        assert [len(shard) for shard in shards] == [codec.shard_size(size)] * codec.n
        info = lrrc.check_shard(shards[1])
        assert (info.layout, info.node, info.length) == (codec.layout, 2, size)
        assert codec.decode(iter(dice.sample(shards, codec.k))) == data


@pytest.mark.parametrize("layout", LAYOUTS)
def test_repairs_need_only_values_that_can_be_kept_and_sent(layout, content):
    data, dice = content(200_000), random.Random(2)
    codec = lrrc.Codec(layout)
    shards, state = codec.encode(data), codec.state
    for _ in range(10):
        codec = lrrc.Codec.from_state(state)
        plan = codec.plan_repair(dice.randint(1, codec.n))
        sent = bytes(plan)
        pieces = [lrrc.RepairPlan(sent).help(shards[node - 1]) for node in plan.helpers]
        shards[plan.node - 1] = pickle.loads(pickle.dumps(plan)).rebuild(reversed(pieces))
        codec.record(plan)
        state = codec.state
    assert shards == pickle.loads(pickle.dumps(codec)).encode(data)
    assert (state != lrrc.Codec(layout).state) == layout.startswith(("mbr", "regen"))
    assert lrrc.Codec(layout).decode(shards[-codec.k :]) == data


def test_an_exact_repair_moves_what_was_lost_while_another_node_is_away(content):
    codec = lrrc.Codec()
    shards = codec.encode(content(1 << 20))
    plan = codec.plan_repair(4, available={1, 2, 5, 6})
    pieces = [plan.help(shards[node - 1]) for node in plan.helpers]
    assert plan.helpers == [1, 2]
    assert sum(map(len, pieces)) <= len(shards[3]) + 64
    assert plan.rebuild(pieces) == shards[3]


def test_it_takes_any_buffer(content):
    codec, data = lrrc.Codec("rs:4+2"), content(4096)
    mapped = mmap.mmap(-1, len(data))
    mapped.write(data)
    grid = numpy.frombuffer(data, numpy.float64).reshape(16, 32)
    whole = [bytearray(data), memoryview(data), array.array("I", data), mapped, grid]
    for buffer in [*whole, grid.T, memoryview(data)[::3], numpy.array(7)]:
        assert codec.decode(codec.encode(buffer)) == memoryview(buffer).tobytes()
    with pytest.raises(TypeError):
        codec.encode("text")


def test_it_writes_into_the_callers_buffers(content):
    codec, data = lrrc.Codec("msr:4+2"), content(100_000)
    rows = numpy.empty((codec.n, codec.shard_size(len(data))), numpy.uint8)
    codec.encode_into(data, rows)
    assert [row.tobytes() for row in rows] == codec.encode(data)
    output = bytearray(len(data) + 3)
    assert codec.decode_into(rows[2:], output) == len(data)
    assert output == data + bytes(3)

    with pytest.raises(lrrc.InvalidInputError, match="100000 bytes"):
        codec.decode_into(rows, bytearray(5))
    with pytest.raises(lrrc.InvalidInputError, match="overlaps"):
        codec.decode_into(rows, rows.reshape(-1))
    with pytest.raises(lrrc.InvalidInputError, match="overlaps"):
        codec.encode_into(data, [rows[0]] * codec.n)
    with pytest.raises(lrrc.InvalidInputError, match="bytes in every shard"):
        codec.encode_into(data[:100], rows)
    for unfit in (bytes(len(data)), rows.T, numpy.empty(len(data), object)):
        with pytest.raises(TypeError, match="writable"):
            codec.decode_into(codec.encode(data), unfit)


@pytest.mark.parametrize("layout", ["rs:4+2", "msr:4+2", "exact"])
def test_bare_packets_are_coded_where_they_lie(layout, content):
    codec = lrrc.Codec(layout)
    stripe = [content(100, seed) for seed in range(codec.stripe_packets)]
    stored = dict(enumerate(stripe)) | {number: bytearray(100) for number in codec.parity_packets}
    codec.encode_parity(stripe, [stored[number] for number in codec.parity_packets])
    assert len(stored) == codec.n * codec.node_packets

    left = {number: stored[number] for number in stored if number >= 2 * codec.node_packets}
    missing = codec.missing_packets(left)
    outputs = [bytearray(100) for _ in missing]
    codec.decode_missing(left, outputs)
    assert missing and outputs == [stripe[number] for number in missing]
    with pytest.raises(lrrc.InvalidInputError, match="stored packets 0 to"):
        codec.missing_packets([2**60])
    with pytest.raises(lrrc.InvalidInputError, match="bytes in every packet"):
        codec.decode_missing(left, [bytearray(99) for _ in missing])


def test_damage_is_an_erasure_or_an_exception(content):
    codec, data, dice = lrrc.Codec("rs:4+2"), content(40_000), random.Random(3)
    for _ in range(300):
        shards = [bytearray(shard) for shard in codec.encode(data)]
        harmed = dice.sample(shards, dice.randint(1, 4))
        for shard in harmed:
            at = dice.randrange(dice.choice([64, len(shard)]))
            if dice.random() < 0.2:
                del shard[at:]
            else:
                shard[at] ^= dice.randint(1, 255)
            with pytest.raises(lrrc.DamagedError):
                lrrc.check_shard(shard)
        if len(harmed) <= 2:
            assert codec.decode(shards) == data
        else:
            with pytest.raises(lrrc.TooFewError, match="not a valid shard"):
                codec.decode(shards)


def test_each_wrong_use_has_its_exception(content):
    codec = lrrc.Codec("rs:2+2")
    one, other = codec.encode(content(99, 1)), codec.encode(content(99, 2))
    plan = codec.plan_repair(1)
    for kind, words, call in [
        (lrrc.InvalidInputError, "rs", lambda: lrrc.Codec("rs:0+0")),
        (lrrc.InvalidInputError, "no node 0", lambda: codec.plan_repair(0)),
        (lrrc.InvalidInputError, "no node 5", lambda: codec.plan_repair(1, [2, 5])),
        (lrrc.TooFewError, "any 2", lambda: codec.decode([])),
        (lrrc.TooFewError, "node 1 cannot", lambda: codec.plan_repair(1, [2])),
        (lrrc.TooFewError, "node 1 cannot", lambda: plan.rebuild([plan.help(one[1])])),
        (lrrc.MismatchedError, "different", lambda: codec.decode([one[0], other[1]])),
        (lrrc.MismatchedError, "rs:2\\+2", lambda: lrrc.Codec("rs:2+1").decode(one)),
        (lrrc.MismatchedError, "no helper", lambda: plan.help(one[0])),
        (lrrc.DamagedError, "code state", lambda: lrrc.Codec.from_state(codec.state[:-1])),
        (lrrc.DamagedError, "repair plan", lambda: lrrc.RepairPlan(b"")),
        (TypeError, "int", lambda: codec.decode(one[0])),
    ]:
        with pytest.raises(kind, match=words):
            call()


def test_threads_share_a_codec(content):
    codec = lrrc.Codec("msr:4+2")

    def round_trip(seed):
        data = content(50_000, seed)
        return codec.decode(random.Random(seed).sample(codec.encode(data), 4)) == data

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(round_trip, range(200)))


def test_another_thread_runs_while_it_codes():
    """It can only have run if it sees the output half written."""
    codec = lrrc.Codec("rs:1+1")
    data = b"\1" * (64 << 20)
    shards, seen = codec.encode(data), threading.Event()
    output = numpy.zeros(len(data), numpy.uint8)

    def look():
        while not seen.is_set() and not is_over:
            if memoryview(output)[:: len(data) - 1].tobytes() == b"\1\0":
                seen.set()
            time.sleep(0)

    is_over = False
    looker = threading.Thread(target=look)
    looker.start()
    for _ in range(200):
        if not seen.is_set():
            output[0] = 0
            output[-1] = 0
            codec.decode_into(shards, output)
    is_over = True
    looker.join()
    assert seen.is_set()
