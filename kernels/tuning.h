// The sizes that are fixed at compile time. describe.h tells Python those that shape a packed
// array; the planner chooses the other sizes for each product.
#pragma once

#include "simd/simd.h"

namespace mmm {

inline constexpr int kCacheLine = 64;

// Reading whole rows is three times as fast as reading them in pieces, and 2048 entries fit L1.
inline constexpr int kMaxLine = 2048;

// How far ahead a scan prefetches: about what memory delivers in one latency, twice over.
inline constexpr int kPrefetchBytes = 4096;

// Lines transposed together. Fewer would use less than four cache lines of each stored row.
inline constexpr int kBand = 64;

// The paper's sub-matrix edge, and the depths in one packing task of B.
inline constexpr int kBlock = 256;

// Rows whose lists are stored end to end, and packed by one task.
inline constexpr int kListRows = 32;

// The sums that rows holds. Eight hide the FMA latency, and a word's depths of such a panel take at
// most 32 KB. Lists are for deeper cells: on AVX-512, four keep their panel in L2.
inline constexpr int kBitmapVectors = 8;
inline constexpr int kListVectors = simd::kBytes == 64 ? 4 : 8;

// Whether a list is made by squeezing each vector, or by fetching each non-zero once all are found.
// Only AVX-512 has an instruction for the first, and with a table it gains too little.
inline constexpr bool kCompressesVectors = simd::kBytes == 64;

// The sums that tiles holds: 12 leave 4 of 16 registers for loads; 16 floats are a cache line.
inline constexpr int kGroupRows = simd::kRegisters == 16 ? 12 : 16;

// The sums that gemm holds. They leave registers for a row of B and one entry of A.
inline constexpr int kGemmRows = 6, kGemmVectors = simd::kRegisters / 8;
inline constexpr int kGemmCols = kGemmVectors * kLanes;

}  // namespace mmm
