/* Encodes some text, rebuilds a lost shard from a few helpers, and decodes.
 *
 *   cc repair.c $(pkg-config --cflags --libs lrrc) -o repair && ./repair [LAYOUT]
 */
#include <lrrc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_NODES = 256, CONTENT_SIZE = 100000 };

static void check(lrrc_status status) {
    if (status != LRRC_OK) {
        fprintf(stderr, "%s\n", lrrc_error_message());
        exit(1);
    }
}

static uint8_t *allocate(size_t size) {
    uint8_t *bytes = malloc(size);
    if (bytes == NULL) {
        perror("malloc");
        exit(1);
    }
    return bytes;
}

int main(int argc, char **argv) {
    static uint8_t content[CONTENT_SIZE], decoded[CONTENT_SIZE];
    for (size_t i = 0; i < CONTENT_SIZE; i++) content[i] = (uint8_t)(i % 251);

    lrrc_codec *codec;
    check(lrrc_codec_new(argc > 1 ? argv[1] : "exact", &codec));
    size_t n = lrrc_codec_n(codec), k = lrrc_codec_k(codec);
    size_t shard_size = lrrc_codec_shard_size(codec, CONTENT_SIZE);
    uint8_t *shards[MOST_NODES];
    for (size_t i = 0; i < n; i++) shards[i] = allocate(shard_size);
    check(lrrc_encode(codec, content, CONTENT_SIZE, shards, n, shard_size));

    /* Node n is lost. Each helper makes a piece of its shard, and only the pieces travel. */
    memset(shards[n - 1], 0, shard_size);
    size_t available[MOST_NODES];
    for (size_t i = 0; i < n - 1; i++) available[i] = i + 1;
    lrrc_plan *plan;
    check(lrrc_plan_new(codec, n, available, n - 1, &plan));
    lrrc_bytes pieces[MOST_NODES];
    size_t helpers = 0, moved = 0, size;
    for (size_t node; (node = lrrc_plan_helper(plan, helpers)) != 0; helpers++) {
        lrrc_status asked = lrrc_help(plan, shards[node - 1], shard_size, NULL, 0, &size);
        if (asked != LRRC_SHORT_BUFFER) check(asked);
        uint8_t *piece = allocate(size);
        check(lrrc_help(plan, shards[node - 1], shard_size, piece, size, &size));
        pieces[helpers] = (lrrc_bytes){piece, size};
        moved += size;
    }
    check(lrrc_rebuild(plan, pieces, helpers, shards[n - 1], shard_size, &size));
    check(lrrc_codec_record(codec, plan));
    printf("rebuilt %zu bytes from %zu, sent by %zu helpers\n", shard_size, moved, helpers);

    /* The last k shards, with the new one, give the content. */
    lrrc_bytes some[MOST_NODES];
    for (size_t i = 0; i < k; i++) some[i] = (lrrc_bytes){shards[n - 1 - i], shard_size};
    check(lrrc_decode(codec, some, k, decoded, CONTENT_SIZE, &size));

    for (size_t i = 0; i < helpers; i++) free((void *)pieces[i].data);
    for (size_t i = 0; i < n; i++) free(shards[i]);
    lrrc_plan_free(plan);
    lrrc_codec_free(codec);
    return size == CONTENT_SIZE && memcmp(content, decoded, size) == 0 ? 0 : 1;
}
