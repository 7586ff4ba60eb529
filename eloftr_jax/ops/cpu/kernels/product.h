// Matrix products, a block of registers at a time. The right factor is packed into panels of kPanel columns.
#pragma once

#include "call.h"

// More rows would fit AVX-512's registers, but their pointers would not fit the others.
constexpr Index kRows = 6, kPanel = 2 * kLanes;

constexpr Index kPixelsAtOnce = 48;

// Room for whole panels in an odd number of cache lines, so that rows this far apart do not compete for cache sets.
constexpr Index apart(Index floats) { return round_up(floats, 32) + 16; }

// Entry (i, j) is data[i * down + j * across].
struct Matrix {
  const float* data;
  Index down, across = 1;
};

// kRows x kPanel of a b, added to `c` if asked. Rows from `rows` on repeat the last one. `next` is fetched meanwhile.
INLINE void multiply_block(Matrix a, Index rows, const float* b, Index b_down, Index depth, float* c, Index c_down,
                           bool onto, const float* next, Index next_step) {
  Vec sum[kRows][2] = {};
  const float* row[kRows];
  UNROLL for (Index i = 0; i < kRows; ++i) {
    row[i] = a.data + std::min(i, rows - 1) * a.down;
    UNROLL for (Index j = 0; j < 2 && onto; ++j) __builtin_prefetch(c + i * c_down + j * kLanes, 1);
  }
  _Pragma("GCC unroll 4") for (Index k = 0; k < depth; ++k) {
    const Vec left = load(b + k * b_down), right = load(b + k * b_down + kLanes);
    __builtin_prefetch(next + k * next_step, 0, 2);
    UNROLL for (Index i = 0; i < kRows; ++i) {
      const Vec factor = splat(row[i][k * a.across]);
      sum[i][0] += factor * left;
      sum[i][1] += factor * right;
    }
  }
  UNROLL for (Index i = 0; i < kRows; ++i) {
    UNROLL for (Index j = 0; j < 2; ++j) {
      float* to = c + i * c_down + j * kLanes;
      store(to, onto ? load(to) + sum[i][j] : sum[i][j]);
    }
  }
}

// `c` has room for whole blocks: rows up to a multiple of kRows, and columns up to one of kPanel.
inline void multiply(const float* a, Index a_down, Index rows, const float* packed, Index depth, Index columns,
                     float* c, Index c_down) {
  // Each block of rows fetches its share of the next panel.
  const Index share = ceil_div(kPanel, ceil_div(rows, kRows));
  for (Index j = 0; j < columns; j += kPanel) {
    const float *panel = packed + j * depth, *next = panel + kPanel * depth;
    for (Index i = 0; i < rows; i += kRows, next += share * depth) {
      multiply_block({a + i * a_down, a_down}, rows - i, panel, kPanel, depth, c + i * c_down + j, c_down, false, next,
                     share);
    }
  }
}

constexpr Index packed_size(Index depth, Index columns) { return depth * round_up(columns, kPanel); }

// From a depth x columns matrix whose rows lie `down` apart, or else one after another.
inline void pack(const float* b, Index depth, Index columns, float* packed, Index down = 0) {
  if (down == 0) down = columns;
  for (Index j = 0; j < columns; j += kPanel) {
    for (Index k = 0; k < depth; ++k) {
      for (Index lane = j; lane < j + kPanel; lane += kLanes, packed += kLanes) {
        store(packed, load(b + k * down + lane, columns - lane));
      }
    }
  }
}

// One column, from its `depth` consecutive values.
INLINE void pack_column(const float* values, Index depth, Index column, float* packed) {
  packed += column / kPanel * kPanel * depth + column % kPanel;
  for (Index k = 0; k < depth; ++k) packed[k * kPanel] = values ? values[k] : 0;
}
