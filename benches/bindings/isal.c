/* The stand-in beside ISA-L, through ISA-L's own calls: `scripts/test-bindings --release bench`.
 *
 * Each cell is the median of rounds in which the two take turns on the same buffers. A decode has
 * lost the first m buffers. Speeds are in GB/s of source bytes.
 */
#include <dlfcn.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { ROUNDS = 9, MOST = 32, BYTES_A_ROUND = 128 << 20 };
typedef unsigned char Byte;
typedef enum { CAUCHY, POWERS, DECODE, JOBS } Job;

typedef struct {
    void (*cauchy)(Byte *, int, int), (*powers)(Byte *, int, int);
    int (*invert)(Byte *, Byte *, int);
    void (*init)(int, int, Byte *, Byte *);
    void (*encode)(int, int, int, Byte *, Byte **, Byte **);
    Byte tables[32 * MOST * MOST];
} Library;

static void load(Library *library, const char *path) {
    void *handle = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    if (handle == NULL) {
        fprintf(stderr, "%s\n", dlerror());
        exit(1);
    }
    library->cauchy = dlsym(handle, "gf_gen_cauchy1_matrix");
    library->powers = dlsym(handle, "gf_gen_rs_matrix");
    library->invert = dlsym(handle, "gf_invert_matrix");
    library->init = dlsym(handle, "ec_init_tables");
    library->encode = dlsym(handle, "ec_encode_data");
}

static void prepare(Library *library, Job job, int k, int m) {
    Byte matrix[MOST * MOST], inverse[MOST * MOST];
    (job == POWERS ? library->powers : library->cauchy)(matrix, k + m, k);
    if (job == DECODE && library->invert(matrix + m * k, inverse, k) != 0) abort();
    library->init(k, m, job == DECODE ? inverse : matrix + k * k, library->tables);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* Prints both speeds, and returns their ratio. */
static double race(Library libraries[2], Job job, int k, int m, int size) {
    /* A little more than the size apart, so that they do not all meet in one set of the cache. */
    size_t stride = size + 320;
    Byte *memory = aligned_alloc(64, (k + 2 * m) * stride), *buffers[2 * MOST];
    for (size_t at = 0; at < (k + 2 * m) * stride; at++) memory[at] = (Byte)(at * 2654435761u >> 13);
    for (int i = 0; i < k + 2 * m; i++) buffers[i] = memory + i * stride;
    for (int who = 0; who < 2; who++) {
        prepare(&libraries[who], job, k, m);
        libraries[who].encode(size, k, m, libraries[who].tables, buffers, buffers + k + who * m);
    }
    for (int i = 0; i < m; i++)
        if (memcmp(buffers[k + i], buffers[k + m + i], size) != 0) abort();

    double speeds[2][ROUNDS];
    int calls = 1 + BYTES_A_ROUND / ((double)k * size);
    for (int round = 0; round < ROUNDS; round++) {
        for (int who = 0; who < 2; who++) {
            double start = now();
            for (int call = 0; call < calls; call++)
                libraries[who].encode(size, k, m, libraries[who].tables, buffers, buffers + k);
            speeds[who][round] = (double)calls * k * size / (now() - start) / 1e9;
        }
    }
    free(memory);
    for (int who = 0; who < 2; who++) qsort(speeds[who], ROUNDS, sizeof(double), ascending);
    double theirs = speeds[0][ROUNDS / 2], ours = speeds[1][ROUNDS / 2];
    printf("  %5.1f %5.1f %4.2f", theirs, ours, ours / theirs);
    return ours / theirs;
}

int main(int argc, char **argv) {
    static const int shapes[][2] = {{2, 1}, {4, 2}, {6, 3}, {8, 3}, {8, 4}, {10, 4}, {12, 4}, {17, 3}, {20, 8}};
    static const int sizes[] = {64 << 10, 256 << 10, 1 << 20, 4 << 20};
    static const char *const names[JOBS] = {"encode, Cauchy", "encode, powers", "decode, Cauchy"};
    static Library libraries[2];
    if (argc != 3) return fprintf(stderr, "usage: %s ISA-L STAND-IN\n", argv[0]), 2;
    load(&libraries[0], argv[1]);
    load(&libraries[1], argv[2]);
    for (Job job = CAUCHY; job < JOBS; job++) {
        printf("%s: ISA-L, the stand-in and their ratio, at 64 KiB, 256 KiB, 1 MiB and 4 MiB\n", names[job]);
        double logs = 0, lowest = INFINITY, cells = 0;
        for (size_t shape = 0; shape < sizeof shapes / sizeof *shapes; shape++) {
            printf("%2d+%d", shapes[shape][0], shapes[shape][1]);
            for (size_t size = 0; size < sizeof sizes / sizeof *sizes; size++, cells++) {
                double ratio = race(libraries, job, shapes[shape][0], shapes[shape][1], sizes[size]);
                logs += log(ratio);
                lowest = fmin(lowest, ratio);
            }
            printf("\n");
        }
        printf("geometric mean %.2f, lowest %.2f\n", exp(logs / cells), lowest);
    }
    return 0;
}
