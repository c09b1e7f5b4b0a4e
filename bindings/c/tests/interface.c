/* The functions that the example does not call, and each kind of wrong use. */
#include <lrrc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define HOLDS(condition) holds(condition, #condition, __LINE__)
#define OK(call) HOLDS((call) == LRRC_OK)
#define FAILS(call, status, words) HOLDS((call) == (status) && strstr(lrrc_error_message(), words))

static void holds(int condition, const char *text, int line) {
    if (!condition) {
        fprintf(stderr, "line %d: %s\nlast error: %s\n", line, text, lrrc_error_message());
        exit(1);
    }
}

static uint8_t multiply(uint8_t a, uint8_t b) {
    uint8_t product = 0;
    for (; b != 0; b >>= 1) {
        if (b & 1) product ^= a;
        a = (uint8_t)(a << 1) ^ (a & 0x80 ? 0x1d : 0);
    }
    return product;
}

static void a_matrix_gives_its_products_at_any_length(void) {
    const uint8_t factors[2][3] = {{1, 1, 1}, {7, 0, 200}};
    lrrc_matrix *matrix;
    OK(lrrc_matrix_new(2, 3, &factors[0][0], &matrix));
    for (size_t size = 1; size < 9000; size = 3 * size + 1) {
        uint8_t *buffers[5];
        for (int i = 0; i < 5; i++) buffers[i] = malloc(size);
        for (size_t at = 0; at < 3 * size; at++) buffers[at / size][at % size] = (uint8_t)rand();
        const uint8_t *inputs[] = {buffers[0], buffers[1], buffers[2]};
        OK(lrrc_matrix_apply(matrix, inputs, buffers + 3, size));
        for (size_t at = 0; at < size; at++) {
            HOLDS(buffers[3][at] == (inputs[0][at] ^ inputs[1][at] ^ inputs[2][at]));
            HOLDS(buffers[4][at] == (multiply(7, inputs[0][at]) ^ multiply(200, inputs[2][at])));
        }
        FAILS(lrrc_matrix_apply(matrix, inputs, buffers + 2, size), LRRC_INVALID, "overlaps");
        FAILS(lrrc_matrix_apply(matrix, NULL, buffers + 3, size), LRRC_INVALID, "NULL");
        for (int i = 0; i < 5; i++) free(buffers[i]);
    }
    lrrc_matrix_free(matrix);
    FAILS(lrrc_matrix_new(SIZE_MAX, 2, &factors[0][0], &matrix), LRRC_INVALID, "1 to 1024");
    HOLDS(matrix == NULL);
}

enum { ROOM = 400 };
typedef struct {
    uint8_t bytes[6][ROOM];
    lrrc_bytes shards[6];
} Encoded;

static void encode(const lrrc_codec *codec, const char *text, Encoded *encoded) {
    size_t size = lrrc_codec_shard_size(codec, strlen(text));
    HOLDS(size <= ROOM);
    uint8_t *starts[6];
    for (int i = 0; i < 6; i++) {
        starts[i] = encoded->bytes[i];
        encoded->shards[i] = (lrrc_bytes){starts[i], size};
    }
    const uint8_t *content = (const uint8_t *)text;
    FAILS(lrrc_encode(codec, content, strlen(text), starts, 5, size), LRRC_INVALID, "6 shards");
    FAILS(lrrc_encode(codec, content, strlen(text), starts, 6, size - 1), LRRC_INVALID, "bytes");
    FAILS(lrrc_encode(codec, content, SIZE_MAX, starts, 6, size), LRRC_INVALID, "size");
    OK(lrrc_encode(codec, content, strlen(text), starts, 6, size));
}

static void bad_shards_are_erasures_or_errors(void) {
    lrrc_codec *codec;
    FAILS(lrrc_codec_new("rs:0+2", &codec), LRRC_INVALID, "rs");
    FAILS(lrrc_codec_new(NULL, &codec), LRRC_INVALID, "NULL");
    OK(lrrc_codec_new("rs:4+2", &codec));
    Encoded one, other;
    encode(codec, "12345678", &one);
    encode(codec, "87654321", &other);
    uint8_t output[8];
    size_t size;
    FAILS(lrrc_decode(codec, one.shards, 3, output, 8, &size), LRRC_TOO_FEW, "any 4");
    FAILS(lrrc_decode(codec, NULL, 0, output, 8, &size), LRRC_TOO_FEW, "no nodes");
    FAILS(lrrc_decode(NULL, one.shards, 6, output, 8, &size), LRRC_INVALID, "NULL");
    FAILS(lrrc_decode(codec, one.shards, 6, output, 8, NULL), LRRC_INVALID, "NULL");
    FAILS(lrrc_decode(codec, one.shards, 6, one.bytes[0], 8, &size), LRRC_INVALID, "overlaps");
    FAILS(lrrc_decode(codec, one.shards, 6, output, 7, &size), LRRC_SHORT_BUFFER, "8 bytes");
    HOLDS(size == 8);

    lrrc_shard_info info;
    OK(lrrc_shard_check(one.bytes[1], one.shards[1].size, &info));
    HOLDS(strcmp(info.layout, "rs:4+2") == 0 && info.node == 2 && info.content_size == 8);
    one.bytes[1][one.shards[1].size - 1] ^= 1;
    FAILS(lrrc_shard_check(one.bytes[1], one.shards[1].size, &info), LRRC_DAMAGED, "checksum");
    FAILS(lrrc_decode(codec, one.shards, 4, output, 8, &size), LRRC_TOO_FEW, "index 1");
    OK(lrrc_decode(codec, one.shards, 5, output, 8, &size));
    HOLDS(memcmp(output, "12345678", 8) == 0);

    one.shards[5] = other.shards[5];
    FAILS(lrrc_decode(codec, one.shards, 6, output, 8, &size), LRRC_MISMATCHED, "different");
    lrrc_codec_free(codec);
}

static void plans_and_states_travel_as_bytes(void) {
    lrrc_codec *codec, *later;
    lrrc_plan *plan, *received;
    const size_t all[] = {1, 2, 3, 4, 5, 6};
    OK(lrrc_codec_new("mbr", &codec));
    FAILS(lrrc_plan_new(codec, 0, all, 6, &plan), LRRC_INVALID, "no node 0");
    FAILS(lrrc_plan_new(codec, 6, all, 0, &plan), LRRC_TOO_FEW, "cannot be rebuilt");
    OK(lrrc_plan_new(codec, 6, all, 6, &plan));

    uint8_t bytes[4096];
    size_t size;
    OK(lrrc_plan_save(plan, bytes, sizeof bytes, &size));
    FAILS(lrrc_plan_load(bytes, size - 1, &received), LRRC_DAMAGED, "repair plan");
    OK(lrrc_plan_load(bytes, size, &received));

    Encoded before, after;
    encode(codec, "the content", &before);
    uint8_t sent[3][ROOM], rebuilt[ROOM];
    lrrc_bytes pieces[3];
    for (size_t i = 0; i < 3; i++) {
        lrrc_bytes shard = before.shards[lrrc_plan_helper(received, i) - 1];
        pieces[i].data = sent[i];
        OK(lrrc_help(received, shard.data, shard.size, sent[i], ROOM, &pieces[i].size));
    }
    HOLDS(lrrc_plan_helper(received, 3) == 0);
    FAILS(lrrc_rebuild(plan, pieces, 2, rebuilt, ROOM, &size), LRRC_TOO_FEW, "node 6");
    OK(lrrc_rebuild(plan, pieces, 3, rebuilt, ROOM, &size));

    OK(lrrc_codec_record(codec, plan));
    OK(lrrc_codec_save(codec, bytes, sizeof bytes, &size));
    OK(lrrc_codec_load(bytes, size, &later));
    encode(later, "the content", &after);
    HOLDS(memcmp(rebuilt, after.bytes[5], after.shards[5].size) == 0);
    HOLDS(memcmp(rebuilt, before.bytes[5], before.shards[5].size) != 0);
    lrrc_plan_free(plan);
    lrrc_plan_free(received);
    lrrc_codec_free(codec);
    lrrc_codec_free(later);
}

int main(void) {
    HOLDS(lrrc_error_message()[0] == 0 && strchr(lrrc_version(), '.'));
    a_matrix_gives_its_products_at_any_length();
    bad_shards_are_erasures_or_errors();
    plans_and_states_travel_as_bytes();
    lrrc_codec_free(NULL);
    return 0;
}
