"""Started by scripts/test-gateway, with the binary, a scratch directory and a number of kills."""

import sys
import time
from pathlib import Path

import command
import connections
import crash
import tools

lrrc, work, kills = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
start = time.monotonic()
checks = [
    command.it_starts_only_with_keys_and_an_address,
    command.only_valid_signatures_get_in,
    command.read_only_refuses_writes,
    command.sigterm_lets_a_request_finish,
    connections.tls_serves_clients_and_takes_a_new_certificate,
    connections.silent_and_stalled_clients_give_way,
    tools.every_client_reads_back_after_three_nodes_are_lost,
]
for check in checks:
    print(f"== {time.monotonic() - start:.0f} s: {check.__name__}", flush=True)
    (work / check.__name__).mkdir()
    check(lrrc, work / check.__name__)
print(f"== {time.monotonic() - start:.0f} s: kill -9, {kills} times", flush=True)
crash.acknowledged_writes_survive(lrrc, work, kills)
print(f"== {time.monotonic() - start:.0f} s: all passed")
