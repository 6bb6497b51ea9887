/* What the translated kernels run on: checked memory, and threads that take turns. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;

typedef union { u8 u8; u16 u16; u32 u32; u64 u64; s8 s8; s16 s16; s32 s32; s64 s64; f32 f32; f64 f64; } Register;
enum { DONE, AT_BARRIER, AT_WARP };                              /* why a thread gives way */
enum { NONE, OUT_OF_BOUNDS, MISALIGNED, OUT_OF_SHARED, DIVERGED, DIVIDED_BY_ZERO };

static const u64 *parameters, *spans; /* the first and the end address of each tensor */
static u64 span_count, shared_size, block, blocks, *fault;
static u8 *shared;
static Register offered[THREADS], spare[4];

/* The first fault is kept. The access goes to spare memory, and the launch ends with the block. */
static void *fail(u64 kind, u64 line, u64 address) {
    if (!fault[0]) fault[0] = kind, fault[1] = line, fault[2] = address, fault[3] = block;
    return spare;
}

static void *in_global(u64 address, u64 size, u64 line) {
    if (address % size) return fail(MISALIGNED, line, address);
    for (u64 k = 0; k < span_count; k++)
        if (spans[2 * k] <= address && address < spans[2 * k + 1] && size <= spans[2 * k + 1] - address)
            return (void *)address;
    return fail(OUT_OF_BOUNDS, line, address);
}

static void *in_shared(u32 address, u64 size, u64 line) {
    if (address % size) return fail(MISALIGNED, line, address);
    return address + size <= shared_size ? shared + address : fail(OUT_OF_SHARED, line, address);
}

static u32 permuted(u32 low, u32 high, u32 choice) {
    u64 bytes = (u64)high << 32 | low;
    u32 result = 0;
    for (int k = 0; k < 4; k++, choice >>= 4) {
        u8 byte = bytes >> 8 * (choice & 7);
        result |= (u32)(choice & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * k;
    }
    return result;
}

static int advance(Register *r, u32 thread); /* r[0] says where it goes on */

/* A warp runs alone up to the next barrier, so a barrier that is missing shows in the results. */
static int advance_warp(Register *registers, u32 first) {
    int reason = AT_WARP;
    while (reason == AT_WARP && !fault[0])
        for (u32 thread = first; thread < first + 32; thread++) {
            Register *own = registers + thread * REGISTERS;
            reason = advance(own, thread);
            if (own[0].u64 != registers[first * REGISTERS].u64) fail(DIVERGED, own[0].u64, thread);
        }
    return reason;
}

/* Blocks run last to first, and so do the warps of every other one. Unwritten memory holds NaN. */
void launch(u64 count, const u64 *given, const u64 *tensors, u64 tensor_count, u64 bytes, u64 *report) {
    Register *registers = malloc(sizeof(Register) * REGISTERS * THREADS);
    blocks = count, parameters = given, spans = tensors, span_count = tensor_count, fault = report;
    shared = malloc((shared_size = bytes) + 1);
    memset(registers, 255, sizeof(Register) * REGISTERS * THREADS);
    for (block = blocks; block-- && !fault[0];) {
        memset(shared, 255, bytes);
        for (u32 thread = 0; thread < THREADS; thread++) registers[thread * REGISTERS].u64 = 0;
        for (int reason = AT_BARRIER; reason == AT_BARRIER && !fault[0];) {
            u32 flip = block % 2 * (THREADS - 32);
            reason = advance_warp(registers, flip);
            for (u32 first = 32; first < THREADS; first += 32)
                if (advance_warp(registers, first ^ flip) != reason) fail(DIVERGED, 0, first);
        }
    }
    free(registers), free(shared);
}
