/* lrrc: erasure coding with cheap repair. docs/c.md is the manual.
 *
 * Results. A function that can fail returns LRRC_OK or an error, and lrrc_error_message() then
 * gives the cause. After an error, nothing in an output buffer may be used.
 *
 * Sizes. A function that takes `output, capacity, size` sets *size to the bytes of its result.
 * If that is more than `capacity` it returns LRRC_SHORT_BUFFER, and has done no coding. So call it
 * with NULL and 0 to learn the size.
 *
 * Buffers. The caller owns them all, and none is kept after a call. They may have any alignment,
 * though 64 bytes is fastest. An output must not overlap another buffer of the call. A pointer may
 * be NULL if its size is 0.
 *
 * Threads may share any handle. Only lrrc_codec_record and the functions that free need it to
 * themselves. A call takes up to 256 KiB of stack.
 *
 * Nodes count from 1.
 */
#ifndef LRRC_H
#define LRRC_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Later releases may add errors. */
typedef enum lrrc_status {
    LRRC_OK = 0,
    LRRC_INVALID = 1,      /* an argument is wrong */
    LRRC_SHORT_BUFFER = 2, /* the result does not fit, and *size says what would */
    LRRC_TOO_FEW = 3,      /* too few sound shards, pieces or nodes */
    LRRC_DAMAGED = 4,      /* a shard, piece, plan or state fails its check */
    LRRC_MISMATCHED = 5,   /* things of different contents, layouts, plans or states */
    LRRC_INTERNAL = 6      /* a fault in lrrc: please report it */
} lrrc_status;

/* The cause of this thread's last error. It lasts until this thread's next error. */
const char *lrrc_error_message(void);

/* The release, such as "0.3.0". */
const char *lrrc_version(void);

typedef struct lrrc_bytes {
    const uint8_t *data;
    size_t size;
} lrrc_bytes;

/* ---- Your own matrix, over GF(2^8) with the polynomial 0x11D ---- */

typedef struct lrrc_matrix lrrc_matrix;

/* `coefficients` holds `rows` rows of `columns` bytes. Each count is from 1 to 1024. */
lrrc_status lrrc_matrix_new(size_t rows, size_t columns, const uint8_t *coefficients,
                            lrrc_matrix **matrix);

/* Sets each output to its row's combination of the inputs. There is an input for each column and an
 * output for each row, all of `size` bytes. */
lrrc_status lrrc_matrix_apply(const lrrc_matrix *matrix, const uint8_t *const *inputs,
                              uint8_t *const *outputs, size_t size);

/* Like the other functions that free, it does nothing with NULL. */
void lrrc_matrix_free(lrrc_matrix *matrix);

/* ---- Content as shards that describe and check themselves ---- */

typedef struct lrrc_codec lrrc_codec;

/* `layout` is such as "rs:4+2", "msr:10+4", "exact" or "mbr". */
lrrc_status lrrc_codec_new(const char *layout, lrrc_codec **codec);
void lrrc_codec_free(lrrc_codec *codec);

/* n, the number of shards, and k, how many are always enough. Both are 0 for NULL. */
size_t lrrc_codec_n(const lrrc_codec *codec);
size_t lrrc_codec_k(const lrrc_codec *codec);

/* The size of each shard of `content_size` bytes. It is 0 for NULL. */
size_t lrrc_codec_shard_size(const lrrc_codec *codec, size_t content_size);

/* Fills `shards`: `count` is n, and each has `shard_size` bytes. shards[i] is for node i + 1. */
lrrc_status lrrc_encode(const lrrc_codec *codec, const uint8_t *content, size_t content_size,
                        uint8_t *const *shards, size_t count, size_t shard_size);

/* Gives the content from any shards that are enough, in any order. A damaged one counts as lost. */
lrrc_status lrrc_decode(const lrrc_codec *codec, const lrrc_bytes *shards, size_t count,
                        uint8_t *output, size_t capacity, size_t *size);

typedef struct lrrc_shard_info {
    char layout[32];
    size_t node;
    uint64_t content_size;
    uint64_t content_checksum; /* CRC-64/NVME */
} lrrc_shard_info;

/* Checks every byte of a shard, and says what it is. */
lrrc_status lrrc_shard_check(const uint8_t *shard, size_t shard_size, lrrc_shard_info *info);

/* ---- The cheap repair. One plan serves any number of contents. ---- */

typedef struct lrrc_plan lrrc_plan;

/* Plans the repair of node `lost` from the `available` nodes, the preferred first. */
lrrc_status lrrc_plan_new(const lrrc_codec *codec, size_t lost, const size_t *available,
                          size_t count, lrrc_plan **plan);
void lrrc_plan_free(lrrc_plan *plan);

/* The helper at `index`, counted from 0. It is 0 after the last one. */
size_t lrrc_plan_helper(const lrrc_plan *plan, size_t index);

/* The helper's step: gives the piece that it sends for its shard. */
lrrc_status lrrc_help(const lrrc_plan *plan, const uint8_t *shard, size_t shard_size,
                      uint8_t *output, size_t capacity, size_t *size);

/* The newcomer's step: gives the lost shard, from a piece of each helper in any order. */
lrrc_status lrrc_rebuild(const lrrc_plan *plan, const lrrc_bytes *pieces, size_t count,
                         uint8_t *output, size_t capacity, size_t *size);

/* A plan as bytes, for helpers on other machines. */
lrrc_status lrrc_plan_save(const lrrc_plan *plan, uint8_t *output, size_t capacity, size_t *size);
lrrc_status lrrc_plan_load(const uint8_t *bytes, size_t size, lrrc_plan **plan);

/* Under "mbr" and "regen" a repair gives the node a new matrix. Record each plan and keep the
 * codec's state before you rely on its shards. Under the other layouts recording does nothing. */
lrrc_status lrrc_codec_record(lrrc_codec *codec, const lrrc_plan *plan);
lrrc_status lrrc_codec_save(const lrrc_codec *codec, uint8_t *output, size_t capacity,
                            size_t *size);
lrrc_status lrrc_codec_load(const uint8_t *bytes, size_t size, lrrc_codec **codec);

#ifdef __cplusplus
}
#endif

#endif
