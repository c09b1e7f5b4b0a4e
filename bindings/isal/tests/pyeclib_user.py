"""pyeclib_user.py write|read MATRIX FILE: a program that knows nothing of lrrc."""

import itertools
import pickle
import random
import sys
from pathlib import Path

from pyeclib.ec_iface import ECDriver

action, matrix, path = sys.argv[1:]
driver = ECDriver(k=10, m=4, ec_type=matrix)
dice = random.Random(1)
values = [dice.randbytes(size) for size in (1, 1000, 65_537, 3 << 20)]
if action == "write":
    Path(path).write_bytes(pickle.dumps([driver.encode(value) for value in values]))
    sys.exit()
for value, fragments in zip(values, pickle.loads(Path(path).read_bytes()), strict=True):
    for lost in dice.sample(list(itertools.combinations(range(14), 4)), 25):
        left = [fragment for index, fragment in enumerate(fragments) if index not in lost]
        assert driver.decode(left) == value
        assert driver.reconstruct(left, list(lost)) == [fragments[index] for index in lost]
