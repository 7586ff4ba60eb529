// A projection: alone, and plus an upsampled map as the first layer of the feed-forward network.
#pragma once

#include <cmath>

#include "product.h"
#include "resize.h"

constexpr Index kPixelsAtOnce = 48;

// (x, kernel) -> x kernel
inline void project(const Call& call) {
  const auto x = call.in(0), kernel = call.in(1);
  const Index pixels = x.shape[0], depth = x.shape[1], width = kernel.shape[1], row = round_up(width, kPanel);
  float *y = call.out(0).data, *packed = scratch(kShared, packed_size(depth, width));
  pack(kernel.data, depth, width, packed);
  call.parallel(ceil_div(pixels, kPixelsAtOnce), [&](Index task) {
    const Index first = task * kPixelsAtOnce, count = std::min(kPixelsAtOnce, pixels - first);
    float* sums = scratch(kOwn, kPixelsAtOnce * row);
    multiply(x.data + first * depth, depth, count, packed, depth, width, sums, row);
    for (Index n = 0; n < count; ++n) std::copy_n(sums + n * row, width, y + (first + n) * width);
  });
}

// Gives put(pixel, channel, value) the sum for `count` pixels of `x` from `first`. `sums` is scratch.
template <typename Put>
INLINE void merge_block(const Maps<const float>& x, const float* packed, const Maps<const float>& low,
                        const int32_t* extent, Index first, Index count, float* sums, Put put) {
  const Index row = round_up(low.channels, kPanel), factor = x.height / low.height;
  multiply(x.data + first * x.channels, x.channels, count, packed, x.channels, low.channels, sums, row);
  Place p = place(x, first, 1);
  for (Index n = 0; n < count; ++n, p = following(x, p)) {
    const Upsampled up(low, extent, factor, p);
    for (Index c = 0; c < low.channels; c += kLanes) put(n, c, load(sums + n * row + c) + up(c, low.channels - c));
  }
}

// (x, expand, low, low's extent, contract, scale, bias; slope, epsilon)
//   -> x + LayerNorm(LeakyReLU(x expand + upsampled low) contract)
inline void feed_forward(const Call& call) {
  const Maps x(call.in(0)), low(call.in(2));
  const int32_t* extent = call.in<int32_t>(3).data;
  const float *scale = call.in(5).data, *bias = call.in(6).data, slope = call.settings[0], epsilon = call.settings[1];
  const Index pixels = x.batch * x.height * x.width, width = x.channels, hidden = low.channels;
  // The margin keeps a block's rows out of each other's cache sets.
  const Index hidden_row = round_up(hidden, kPanel) + 16, row = round_up(width, kPanel);
  float *y = call.out(0).data, *expand = scratch(kShared, packed_size(width, hidden) + packed_size(hidden, width));
  float* contract = expand + packed_size(width, hidden);
  call.parallel(2, [&](Index second) {
    second ? pack(call.in(4).data, hidden, width, contract) : pack(call.in(1).data, width, hidden, expand);
  });

  call.parallel(ceil_div(pixels, kPixelsAtOnce), [&](Index task) {
    const Index first = task * kPixelsAtOnce, count = std::min(kPixelsAtOnce, pixels - first);
    float* active = scratch(kOwn, kPixelsAtOnce * (hidden_row + std::max(row, hidden_row)));
    float* sums = active + kPixelsAtOnce * hidden_row;
    merge_block(
        x, expand, low, extent, first, count, sums,
        LAMBDA(Index n, Index c, Vec sum) { store(active + n * hidden_row + c, leaky_relu(sum, slope)); });
    multiply(active, hidden_row, count, contract, hidden, width, sums, row);
    for (Index n = 0; n < count; ++n) {
      const float* values = sums + n * row;
      Vec sum{}, squares{};
      for (Index c = 0; c < row; c += kLanes) sum += load(values + c), squares += load(values + c) * load(values + c);
      const float mean = total(sum) / width;
      const float gain = 1 / std::sqrt(std::max(total(squares) / width - mean * mean, 0.f) + epsilon);
      for (Index c = 0; c < width; c += kLanes) {
        const Index at = (first + n) * width + c, left = width - c;
        const Vec normed = (load(values + c) - mean) * (gain * load(scale + c, left)) + load(bias + c, left);
        store(y + at, load(x.data + at, left) + normed, left);
      }
    }
  });
}
