// 3x3 convolutions in NHWC. Stride 1 takes Winograd's form, a block of tiles at a time, so that what lies between its
// transforms stays in the cache.
#pragma once

#include "winograd.h"

// What follows the sum: the bias, a leaky ReLU, and zeros outside the extent.
struct Finish {
  Maps<float> y;
  const float* bias;
  const int32_t* extent;
  float slope;

  bool real(Index image, Index row, Index column) const {
    return y.has(row, column) && row < extent[2 * image] && column < extent[2 * image + 1];
  }
  INLINE void operator()(Place p, Index c, Vec sum) const {
    const Index left = y.channels - c;
    const Vec value = real(p.image, p.y, p.x) ? leaky_relu(sum + load(bias + c, left), slope) : Vec{};
    store(y.at(p.image, p.y, p.x) + c, value, left);
  }
};

// `spare` takes the pixels that lie outside the extent.
inline void finish_tile(const Finish& finish, Index tile, const float* from, Index plane, float* spare) {
  const Maps<float>& y = finish.y;
  const Place p = place(y, tile, kTile);
  const float slope = finish.slope;
  float* pixel[kTile][kTile];
  for (Index i = 0; i < kTile; ++i) {
    for (Index j = 0; j < kTile; ++j) {
      pixel[i][j] = finish.real(p.image, p.y + i, p.x + j) ? y.at(p.image, p.y + i, p.x + j) : spare;
    }
  }
  for_channels(
      y.channels, LAMBDA(Index c, Index count) {
        fetch_next_tile<true>(y.at(p.image, p.y, p.x + kTile), kTile, y.width * y.channels, c);
        const Vec bias = load(finish.bias + c, count);
        const float* column = from + c;
        const auto get = LAMBDA(int i, int j) {
          if (i == 0 && j > 0) advance(column, plane);
          return load(column + kPatch * i * plane);
        };
        transform(
            kOutput, get,
            LAMBDA(int i, int j, Vec sum) { store(pixel[i][j] + c, leaky_relu(sum + bias, slope), count); });
      });
}

// Packed matrices, one for each plane. Making them in every call costs less than reading them from main memory.
inline const float* transform_kernel(const Call& call, const float* kernel, Index inputs, Index outputs, Index matrix) {
  float* weights = scratch(kShared, kPlanes * matrix);
  call.parallel(ceil_div(outputs, kPanel), [&](Index panel) {
    for (Index k = 0; k < inputs; ++k) {
      Vec rows[kPlanes][2];
      for (Index half = 0; half < 2; ++half) {
        const Index o = panel * kPanel + half * kLanes;
        const auto get = LAMBDA(int i, int j) {
          const float* tap = kernel + ((3 * i + j) * inputs + k) * outputs + o;
          __builtin_prefetch(tap + 4 * outputs);
          return load(tap, outputs - o);
        };
        transform(kKernel, get, LAMBDA(int i, int j, Vec value) { rows[kPatch * i + j][half] = value; });
      }
      // A cache line that is streamed in parts, with other lines between them, takes three times as long.
      float* to = weights + (panel * inputs + k) * kPanel;
      for (const Vec* row : rows) stream(to, row[0]), stream(to + kLanes, row[1]), to += matrix;
    }
    end_streaming();
  });
  return weights;
}

inline void winograd(const Call& call, const Maps<const float>& x, const float* kernel, const Finish& finish) {
  const Index inputs = x.channels, outputs = finish.y.channels, matrix = apart(packed_size(inputs, outputs));
  const float* weights = transform_kernel(call, kernel, inputs, outputs, matrix);

  // Tiles of padding are zeroed and left out, and so are blank ones if there is no bias.
  const bool biased = std::any_of(finish.bias, finish.bias + outputs, [](float bias) { return bias != 0; });
  const std::vector<Index> real = tiles_where(call, x, [&](Place p) {
    const bool wanted = finish.real(p.image, p.y, p.x) && (biased || !blank(x, p, 1));
    if (wanted && finish.real(p.image, p.y + kTile - 1, p.x + kTile - 1)) return true;
    for (Index row = p.y; row < std::min(p.y + kTile, x.height); ++row) {
      std::fill_n(finish.y.at(p.image, row, p.x), std::min<Index>(kTile, x.width - p.x) * outputs, 0.f);
    }
    return wanted;
  });

  // Narrow layers keep a block in the second-level cache. Wide ones cannot, and want more use from each weight.
  const Index tiles = real.size(), row = round_up(std::max(inputs, outputs), kPanel);
  // Few tiles are shared out evenly.
  const Index blocks = std::max<Index>(ceil_div(tiles, row >= 128 ? 24 : 12), 2);
  const Index block = round_up(std::max<Index>(ceil_div(tiles, blocks), 1), kRows), plane = apart(block * row);
  const std::vector<float> zeros(inputs);
  call.parallel(ceil_div(tiles, block), [&](Index task) {
    const Index *own = &real[task * block], count = std::min(block, tiles - task * block);
    // A plane's sums take the place of the plane before it, which is still in the cache.
    float *sums = scratch(kOwn, (kPlanes + 1) * plane), *patches = sums + plane, *spare = sums + kPlanes * plane;
    for (Index t = 0; t < count; ++t) spread<false>(x, own[t], zeros.data(), patches + t * row, plane);
    for (Index p = 0; p < kPlanes; ++p) {
      multiply(patches + p * plane, row, count, weights + p * matrix, inputs, outputs, sums + p * plane, row);
    }
    for (Index t = 0; t < count; ++t) finish_tile(finish, own[t], sums + t * row, plane, spare);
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
