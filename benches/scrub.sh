#!/usr/bin/env bash
# Times a scrub beside reading the same shards directly, both with a cold cache.
#
#   benches/scrub.sh LRRC DIRECTORY [MIB [ROUNDS]]
#
# It makes a store of one file of MIB (1,024) in DIRECTORY, and removes it afterwards. Each figure
# is the median of ROUNDS (5), and counts the bytes of the shards. Needs GNU dd.
set -euo pipefail
lrrc=$(realpath "${1:?the lrrc binary}")
dir=$(mktemp -d -p "${2:?a directory on the disk to measure}")
trap 'rm -rf "$dir"' EXIT
mib=${3:-1024} rounds=${4:-5}

head -c "${mib}M" /dev/urandom | "$lrrc" encode --quiet "$dir/store" - --name file
mapfile -t shards < <(find "$dir/store" -name '*.shard')
bytes=$(du --bytes --total "${shards[@]}" | tail -n 1 | cut -f 1)

scrub() { "$lrrc" verify --quiet "$dir/store"; }
cat_in_turn() { cat "${shards[@]}" >/dev/null; }
cat_at_once() { printf '%s\0' "${shards[@]}" | xargs -0 -n 1 -P 0 cat >/dev/null; }
ways=(scrub cat_in_turn cat_at_once)

for ((round = 0; round < rounds; round++)); do
    for way in "${ways[@]}"; do
        for shard in "${shards[@]}"; do dd if="$shard" iflag=nocache count=0 status=none; done
        start=$(date +%s%N)
        "$way"
        echo $((bytes * 1000 / ($(date +%s%N) - start))) >>"$dir/$way"
    done
done
for way in "${ways[@]}"; do
    echo "$way: $(sort -n "$dir/$way" | sed -n "$(((rounds + 1) / 2))p") MB/s"
done
