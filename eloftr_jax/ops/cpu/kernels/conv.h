// 3x3 convolutions in NHWC. Stride 1 takes Winograd's F(4x4, 3x3), a block of tiles at a time, so that what lies
// between its transforms stays in the cache.
#pragma once

#include "maps.h"
#include "product.h"

// For the points 0, 1, -1, 1/2, -2 and infinity, which round less than the textbook's.
constexpr float kInput[6][6] = {{1, -1.5, -2, 1.5, 1, 0}, {0, -1, 0.5, 2.5, 1, 0},  {0, 1, -2.5, 0.5, 1, 0},
                                {0, -2, -1, 2, 1, 0},     {0, 0.5, -1, -0.5, 1, 0}, {0, 1, -1.5, -2, 1.5, 1}};
constexpr float kKernel[6][3] = {{1, 0, 0},
                                 {1.f / 3, 1.f / 3, 1.f / 3},
                                 {-1.f / 3, 1.f / 3, -1.f / 3},
                                 {-16.f / 15, -8.f / 15, -4.f / 15},
                                 {1.f / 15, -2.f / 15, 4.f / 15},
                                 {0, 0, 1}};
constexpr float kOutput[4][6] = {
    {1, 1, 1, 1, 1, 0}, {0, 1, -1, 0.5, -2, 0}, {0, 1, 1, 0.25, 4, 0}, {0, 1, -1, 0.125, -8, 1}};

// M X M^T, or M^T X M, with X read by get(row, column) and the result given to put(row, column, value).
template <bool kTransposed = false, int kHigh, int kWide, typename Get, typename Put>
INLINE void transform(const float (&m)[kHigh][kWide], Get get, Put put) {
  constexpr int kFrom = kTransposed ? kHigh : kWide, kTo = kTransposed ? kWide : kHigh;
  const auto mix = [&m](int to, const Vec* x) __attribute__((always_inline)) {
    Vec sum = splat(-0.f);  // The compiler can drop an addition of this zero.
    UNROLL for (int i = 0; i < kFrom; ++i) {
      const float factor = kTransposed ? m[i][to] : m[to][i];
      if (factor != 0) sum += factor * x[i];
    }
    return sum;
  };
  Vec half[kTo][kFrom];
  UNROLL for (int j = 0; j < kFrom; ++j) {
    Vec column[kFrom];
    UNROLL for (int i = 0; i < kFrom; ++i) column[i] = get(i, j);
    UNROLL for (int i = 0; i < kTo; ++i) half[i][j] = mix(i, column);
  }
  UNROLL for (int i = 0; i < kTo; ++i) { UNROLL for (int j = 0; j < kTo; ++j) put(i, j, mix(j, half[i])); }
}

// Writes the 36 transformed values of a tile to rows that lie `plane` apart, with panels of channels `panel` apart.
template <bool kTransposed, int kHigh>
INLINE void spread(const float (&m)[kHigh][6], const Maps<const float>& x, Index tile, float* to, Index plane,
                   Index panel = kPanel) {
  constexpr Index kMargin = (kHigh - 4) / 2;
  const Place p = place(x, tile, 4);
  const Index top = p.y - kMargin, left = p.x - kMargin, channels = x.channels, line = x.width * channels;
  const bool inner = x.has(top, left) && x.has(top + kHigh - 1, left + kHigh - 1);
  for (Index c = 0; c < channels; c += kLanes) {
    const auto put = LAMBDA(int i, int j, Vec value) {
      store(to + (6 * i + j) * plane + c / kPanel * panel + c % kPanel, value);
    };
    if (inner && c + kLanes <= channels) {
      const float* corner = x.at(p.image, top, left) + c;
      transform<kTransposed>(m, LAMBDA(int i, int j) { return load(corner + i * line + j * channels); }, put);
    } else {
      Vec patch[kHigh * kHigh];
      for (Index n = 0; n < kHigh * kHigh; ++n) {
        const Index row = top + n / kHigh, column = left + n % kHigh;
        patch[n] = x.has(row, column) ? load(x.at(p.image, row, column) + c, channels - c) : Vec{};
      }
      transform<kTransposed>(m, LAMBDA(int i, int j) { return patch[i * kHigh + j]; }, put);
    }
  }
}

// An odd number of cache lines, so that the 36 planes do not compete for the same cache sets.
constexpr Index plane_size(Index floats) { return round_up(floats, 32) + 16; }

// What follows the sum: the bias, a leaky ReLU, and zeros outside the extent.
struct Finish {
  Maps<float> y;
  const float* bias;
  const int32_t* extent;
  float slope;

  bool real(Index image, Index row, Index column) const {
    return row < extent[2 * image] && column < extent[2 * image + 1];
  }
  INLINE void operator()(Place p, Index c, Vec sum) const {
    const Index left = y.channels - c;
    const Vec value = real(p.image, p.y, p.x) ? leaky_relu(sum + load(bias + c, left), slope) : Vec{};
    store(y.at(p.image, p.y, p.x) + c, value, left);
  }
};

inline void finish_tile(const Finish& finish, Index tile, const float* from, Index plane) {
  const Place p = place(finish.y, tile, 4);
  const Index channels = finish.y.channels, line = finish.y.width * channels;
  const bool inner = finish.y.has(p.y + 3, p.x + 3) && finish.real(p.image, p.y + 3, p.x + 3);
  const float slope = finish.slope;
  for (Index c = 0; c < channels; c += kLanes) {
    const auto get = LAMBDA(int i, int j) { return load(from + (6 * i + j) * plane + c); };
    if (inner && c + kLanes <= channels) {
      float* corner = finish.y.at(p.image, p.y, p.x) + c;
      const Vec bias = load(finish.bias + c);
      transform(
          kOutput, get,
          LAMBDA(int i, int j, Vec sum) { store(corner + i * line + j * channels, leaky_relu(sum + bias, slope)); });
    } else {
      Vec sums[16];
      transform(kOutput, get, LAMBDA(int i, int j, Vec sum) { sums[4 * i + j] = sum; });
      for (Index n = 0; n < 16; ++n) {
        if (finish.y.has(p.y + n / 4, p.x + n % 4)) finish({p.image, p.y + n / 4, p.x + n % 4}, c, sums[n]);
      }
    }
  }
}

inline void winograd(const Call& call, const Maps<const float>& x, const float* kernel, const Finish& finish) {
  const Index inputs = x.channels, outputs = finish.y.channels;
  const Index in_row = round_up(inputs, kLanes), out_row = round_up(outputs, kPanel);

  // Transforming the weights in every call costs less than reading four times as many from main memory.
  const Index matrix = plane_size(packed_size(inputs, outputs));
  float* weights = scratch(kShared, 36 * matrix);
  call.parallel(out_row / kPanel, [&](Index panel) {
    for (Index n = 0; n < 2 * inputs; ++n) {
      const Index k = n / 2, o = panel * kPanel + n % 2 * kLanes;
      float* to = weights + panel * kPanel * inputs + n * kLanes;
      transform(
          kKernel,
          LAMBDA(int i, int j) { return load(kernel + ((3 * i + j) * inputs + k) * outputs + o, outputs - o); },
          LAMBDA(int i, int j, Vec value) { store(to + (6 * i + j) * matrix, value); });
    }
  });

  // Tiles that are all padding only have to be zeroed.
  std::vector<Index> real;
  for (Index tile = 0; tile < x.tiles(); ++tile) {
    const Place p = place(x, tile, 4);
    if (finish.real(p.image, p.y, p.x)) {
      real.push_back(tile);
      continue;
    }
    for (Index row = p.y; row < std::min(p.y + 4, x.height); ++row) {
      std::fill_n(finish.y.at(p.image, row, p.x), std::min<Index>(4, x.width - p.x) * outputs, 0.f);
    }
  }

  // Narrow layers keep a block in the second-level cache. Wide ones cannot, and want more use from each weight.
  const Index tiles = real.size(), block = inputs + outputs > 128 ? 30 : 18;
  const Index in_plane = plane_size(block * in_row), out_plane = plane_size(block * out_row);
  call.parallel(ceil_div(tiles, block), [&](Index task) {
    const Index *own = &real[task * block], count = std::min(block, tiles - task * block);
    float *wide = scratch(kOwn, 36 * (in_plane + out_plane)), *sums = wide + 36 * in_plane;
    for (Index t = 0; t < count; ++t) spread<false>(kInput, x, own[t], wide + t * in_row, in_plane);
    for (Index p = 0; p < 36; ++p) {
      multiply(wide + p * in_plane, in_row, count, weights + p * matrix, inputs, outputs, sums + p * out_plane,
               out_row);
    }
    for (Index t = 0; t < count; ++t) finish_tile(finish, own[t], sums + t * out_row, out_plane);
  });
}

// Each output pixel's nine taps in a row, times the kernel.
inline void direct(const Call& call, const Maps<const float>& x, const float* kernel, Index stride,
                   const Finish& finish) {
  const Maps<float>& y = finish.y;
  const Index depth = 9 * x.channels, out_row = round_up(y.channels, kPanel), pixels = y.batch * y.height * y.width;
  constexpr Index kBlock = 48;
  float* weights = scratch(kShared, packed_size(depth, y.channels));
  pack(kernel, depth, y.channels, weights);
  call.parallel(ceil_div(pixels, kBlock), [&](Index task) {
    const Index first = task * kBlock, count = std::min(kBlock, pixels - first);
    float *sums = scratch(kOwn, kBlock * (out_row + depth) + kLanes), *taps = sums + kBlock * out_row;
    Place p = place(y, first, 1);
    for (Index n = 0; n < count; ++n, p = following(y, p))
      gather_taps(x, {p.image, stride * p.y, stride * p.x}, taps + n * depth);
    multiply(taps, depth, count, weights, depth, y.channels, sums, out_row);
    p = place(y, first, 1);
    for (Index n = 0; n < count; ++n, p = following(y, p)) {
      for (Index c = 0; c < y.channels; c += kLanes) finish(p, c, load(sums + n * out_row + c));
    }
  });
}

// (x, kernel, bias, extent; stride, slope) -> y
inline void conv(const Call& call) {
  const Maps x(call.in(0));
  const Finish finish{Maps(call.out(0)), call.in(2).data, call.in<int32_t>(3).data, call.settings[1]};
  if (call.settings[0] == 1) {
    winograd(call, x, call.in(1).data, finish);
  } else {
    direct(call, x, call.in(1).data, Index(call.settings[0]), finish);
  }
}
