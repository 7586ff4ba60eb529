// The transforms of Winograd's F(6x6, 3x3): a tile of 6x6 outputs takes 64 products instead of 324.
#pragma once

#include "maps.h"
#include "product.h"

constexpr int kTile = 6, kPatch = kTile + 2, kPlanes = kPatch * kPatch;

// For the points 0, +-1, +-2, +-1/2 and infinity.
constexpr float kInput[kPatch][kPatch] = {{1, 0, -5.25, 0, 5.25, 0, -1, 0},      {0, 1, 1, -4.25, -4.25, 1, 1, 0},
                                          {0, -1, 1, 4.25, -4.25, -1, 1, 0},     {0, 0.5, 0.25, -2.5, -1.25, 2, 1, 0},
                                          {0, -0.5, 0.25, 2.5, -1.25, -2, 1, 0}, {0, 2, 4, -2.5, -5, 0.5, 1, 0},
                                          {0, -2, 4, 2.5, -5, -0.5, 1, 0},       {0, -1, 0, 5.25, 0, -5.25, 0, 1}};
constexpr float kKernel[kPatch][3] = {{1, 0, 0},
                                      {-2.f / 9, -2.f / 9, -2.f / 9},
                                      {-2.f / 9, 2.f / 9, -2.f / 9},
                                      {1.f / 90, 1.f / 45, 2.f / 45},
                                      {1.f / 90, -1.f / 45, 2.f / 45},
                                      {32.f / 45, 16.f / 45, 8.f / 45},
                                      {32.f / 45, -16.f / 45, 8.f / 45},
                                      {0, 0, 1}};
constexpr float kOutput[kTile][kPatch] = {{1, 1, 1, 1, 1, 1, 1, 0},
                                          {0, 1, -1, 2, -2, 0.5, -0.5, 0},
                                          {0, 1, 1, 4, 4, 0.25, 0.25, 0},
                                          {0, 1, -1, 8, -8, 0.125, -0.125, 0},
                                          {0, 1, 1, 16, 16, 0.0625, 0.0625, 0},
                                          {0, 1, -1, 32, -32, 0.03125, -0.03125, 1}};

// Both mixes are a sum of factor(i) x[i]. Opposite points have factors that differ only in sign, so each is written
// for the compiler to find the partial sums that they share. It can drop an addition of -0.
template <int kCount, typename Factor>
INLINE Vec mix_to_points(Factor factor, const Vec* x) {
  const float sign = factor(1) < 0 ? -1 : 1;
  Vec even = splat(-0.f), odd = even;
  UNROLL for (int i = kCount - 1; i >= 0; --i) {
    if (factor(i) != 0 && i % 2) odd += sign * factor(i) * x[i];
    if (factor(i) != 0 && !(i % 2)) even += factor(i) * x[i];
  }
  return even + sign * odd;
}

template <typename Factor>
INLINE Vec mix_from_points(Factor factor, const Vec* x) {
  Vec sum = splat(-0.f);
  UNROLL for (int i : {0, kPatch - 1}) {
    if (factor(i) != 0) sum += factor(i) * x[i];
  }
  UNROLL for (int i = 1; i < kPatch - 1; i += 2) {
    sum += factor(i) * (factor(i) == factor(i + 1) ? x[i] + x[i + 1] : x[i] - x[i + 1]);
  }
  return sum;
}

// M X M^T, or M^T X M. get(row, column) reads X column by column; put(row, column, value) takes the result row by row.
template <bool kTransposed = false, int kHigh, int kWide, typename Get, typename Put>
INLINE void transform(const float (&m)[kHigh][kWide], Get get, Put put) {
  constexpr int kFrom = kTransposed ? kHigh : kWide, kTo = kTransposed ? kWide : kHigh;
  const auto mix = LAMBDA(int to, const Vec* x) {
    const auto factor = LAMBDA(int i) { return kTransposed ? m[i][to] : m[to][i]; };
    if constexpr (kTo == kPatch)
      return mix_to_points<kFrom>(factor, x);
    else
      return mix_from_points(factor, x);
  };
  Vec half[kTo][kFrom];
  UNROLL for (int j = 0; j < kFrom; ++j) {
    Vec column[kFrom];
    UNROLL for (int i = 0; i < kFrom; ++i) column[i] = get(i, j);
    UNROLL for (int i = 0; i < kTo; ++i) half[i][j] = mix(i, column);
  }
  UNROLL for (int i = 0; i < kTo; ++i) { UNROLL for (int j = 0; j < kTo; ++j) put(i, j, mix(j, half[i])); }
}

// Hidden from the compiler, which would otherwise keep an address for every plane on the stack.
template <typename T>
INLINE void advance(T*& pointer, Index step) {
  pointer += step;
  asm("" : "+r"(pointer));
}

// While a tile is at channel `c`, fetches that share of the next tile. The processor does not follow so many rows.
template <bool kWrite>
INLINE void fetch_next_tile(const float* right_of_tile, Index rows, Index line, Index c) {
  for (Index i = 0; i < rows; ++i) {
    UNROLL for (Index j = 0; j < kTile * kLanes; j += 16) {
      __builtin_prefetch(right_of_tile + i * line + kTile * c + j, kWrite, 2);
    }
  }
}

// Whether a tile holds only zeros, and so does a margin around it. The fine maps' gradient is zero away from the few
// windows that a loss looks at.
inline bool blank(const Maps<const float>& x, Place p, Index margin) {
  const Index left = std::max<Index>(p.x - margin, 0), right = std::min(p.x + kTile + margin, x.width);
  for (Index y = std::max<Index>(p.y - margin, 0); y < std::min(p.y + kTile + margin, x.height); ++y) {
    const float* line = x.at(p.image, y, left);
    int32_t any = 0;
    for (Index i = 0; i < (right - left) * x.channels; ++i) any |= line[i] != 0;
    if (any) return false;
  }
  return true;
}

// The tiles of `x` for which `wanted(place)` holds. It is called from many threads.
template <typename Wanted>
std::vector<Index> tiles_where(const Call& call, const Maps<const float>& x, Wanted wanted) {
  const Index count = x.squares(kTile), share = 512;
  std::vector<Index> tiles(count);
  call.parallel(ceil_div(count, share), [&](Index task) {
    for (Index n = task * share; n < std::min((task + 1) * share, count); ++n) {
      tiles[n] = wanted(place(x, n, kTile)) ? n : -1;
    }
  });
  tiles.erase(std::remove(tiles.begin(), tiles.end(), -1), tiles.end());
  return tiles;
}

// Writes the transform of a tile's input patch, or of its outputs' gradient, to rows that lie `plane` apart, with
// panels of channels `panel` apart. `zeros` stands in for a pixel outside the map.
template <bool kGradient>
void spread(const Maps<const float>& x, Index tile, const float* zeros, float* to, Index plane, Index panel = kPanel) {
  constexpr Index kSide = kGradient ? kTile : kPatch;
  const Place p = place(x, tile, kTile);
  const Index top = p.y - !kGradient, left = p.x - !kGradient, channels = x.channels;
  const float* pixel[kSide][kSide];
  for (Index i = 0; i < kSide; ++i) {
    for (Index j = 0; j < kSide; ++j) pixel[i][j] = x.has(top + i, left + j) ? x.at(p.image, top + i, left + j) : zeros;
  }
  for_channels(
      channels, LAMBDA(Index c, Index count) {
        fetch_next_tile<false>(x.at(p.image, top, left + kSide), kSide, x.width * channels, c);
        float* target = to + c / kPanel * panel + c % kPanel;
        const auto get = LAMBDA(int i, int j) { return load(pixel[i][j] + c, count); };
        const auto put = LAMBDA(int, int, Vec value) { store(target, value), advance(target, plane); };
        if constexpr (kGradient)
          transform<true>(kOutput, get, put);
        else
          transform(kInput, get, put);
      });
}
