// Refinement's windows, cut from the half-resolution maps, and their dual softmax.
#pragma once

#include "resize.h"
#include "scores.h"

constexpr Index kCell = 8, kWide = 10, kPixels0 = kCell * kCell, kPixels1 = kWide * kWide;

// A window of the map upsampled twice. Its pixels lie `row` floats apart. `lines` is scratch for 7 x 10 of them.
inline void cut_window(const Maps<const float>& half, const int32_t* extent, Place corner, Index side, Index row,
                       float* lines, float* window) {
  const Index height = std::min<Index>(extent[2 * corner.image], half.height), channels = half.channels;
  const Index width = std::min<Index>(extent[2 * corner.image + 1], half.width);
  const Index top = Blend(corner.y, height, 2).first, bottom = Blend(corner.y + side - 1, height, 2).second;
  for (Index j = 0; j < side; ++j) {
    const Blend x(corner.x + j, width, 2);
    for (Index y = top; y <= bottom; ++y) {
      const float *a = half.at(corner.image, y, x.first), *b = half.at(corner.image, y, x.second);
      for (Index c = 0; c < channels; c += kLanes) {
        const Vec value = x.first_weight * load(a + c, channels - c) + x.second_weight * load(b + c, channels - c);
        store(lines + ((y - top) * side + j) * row + c, value);
      }
    }
  }
  for (Index i = 0, line = side * row; i < side; ++i) {
    const Blend y(corner.y + i, height, 2);
    const float *a = lines + (y.first - top) * line, *b = lines + (y.second - top) * line;
    for (Index c = 0; c < line; c += kLanes) {
      store(window + i * line + c, y.first_weight * load(a + c) + y.second_weight * load(b + c));
    }
  }
}

// In the map upsampled twice, for image `which`. Inputs 4 and 5 hold the cells, and the first setting is the start.
INLINE Place window_corner(const Call& call, Index which, Index slot) {
  const auto cells = call.in<int32_t>(4 + which);
  const Index offset = Index(call.settings[0]) - which;
  return {slot / cells.shape[1], kCell * cells.data[2 * slot] + offset, kCell * cells.data[2 * slot + 1] + offset};
}

// What scales `count` values to a mean square of 1.
INLINE float unit_gain(const float* x, Index count) { return 1 / std::sqrt(dot(x, x, count) / count + 1e-8f); }

// `s` has a row for each pixel of window 1. Of equals, the first pixel of window 1 wins, then the first of window 0.
// Returns the log of its dual softmax.
inline float best_pair(const float* s, int32_t& pixel0, int32_t& pixel1) {
  float norm1[kPixels1], best = kLowest;
  for (Index j = 0; j < kPixels1; ++j) {
    const bool inner = j / kWide % (kWide - 1) && j % kWide % (kWide - 1);
    norm1[j] = inner ? log_sum_exp(s + j * kPixels0, kPixels0) : -kLowest;
  }
  pixel0 = pixel1 = 0;
  for (Index i = 0; i < kPixels0; i += kLanes) {
    Columns here;
    for (int32_t j = 0; j < kPixels1; ++j) {
      const Vec value = load(s + j * kPixels0 + i);
      here.peak = max(value, here.peak);
      here.offer(2 * value - norm1[j], Ints{} + j);
    }
    for (Index j = 0; j < kPixels1; ++j) here.sum += exp(load(s + j * kPixels0 + i) - here.peak);
    for (Index lane = 0; lane < kLanes; ++lane) {
      const float value = here.best[lane] - (here.peak[lane] + std::log(here.sum[lane]));
      const Index wide = here.row[lane];
      const Index inner = std::clamp<Index>((wide / kWide - 1) * kCell + wide % kWide - 1, 0, kPixels0 - 1);
      if (value > best || (value == best && inner < pixel1)) best = value, pixel0 = i + lane, pixel1 = inner;
    }
  }
  return best;
}

// (half0, half1, extent0, extent1, cells0, cells1, neighbours; start, split, unit, temperature)
//   -> the best pixel of each window, and pixel 0's products with pixel 1's nine neighbours in the last channels,
//      and the log of the pair's dual softmax
inline void match_windows(const Call& call) {
  const Maps half0(call.in(0)), half1(call.in(1));
  const int32_t *extent0 = call.in<int32_t>(2).data, *extent1 = call.in<int32_t>(3).data;
  const int32_t* neighbours = call.in<int32_t>(6).data;
  int32_t *pixel0 = call.out<int32_t>(0).data, *pixel1 = call.out<int32_t>(1).data;
  float *products = call.out(2).data, *peak = call.out(3).data;
  const Index split = call.settings[1], rest = half0.channels - split;
  const bool unit = call.settings[2] != 0;
  const float scale = 1 / call.settings[3];
  const Index slots = call.in(4).shape[1], row = round_up(half0.channels, kLanes);

  call.parallel(half0.batch * slots, [&](Index n) {
    constexpr Index kScores = round_up(kPixels1, kRows) * kPixels0;
    float *s = scratch(kOwn, kScores + (2 * kPixels0 + 2 * kPixels1) * row), *window0 = s + kScores;
    float *window1 = window0 + kPixels0 * row, *lines = window1 + kPixels1 * row, *packed = lines + kPixels1 * row;
    cut_window(half0, extent0, window_corner(call, 0, n), kCell, row, lines, window0);
    cut_window(half1, extent1, window_corner(call, 1, n), kWide, row, lines, window1);
    for (Index i = 0; i < kPixels0; ++i) pack_column(window0 + i * row, split, i, packed);
    multiply(window1, row, kPixels1, packed, split, kPixels0, s, kPixels0);

    float gain0[kPixels0];
    for (Index i = 0; i < kPixels0; ++i) gain0[i] = unit ? scale * unit_gain(window0 + i * row, split) : scale;
    for (Index j = 0; j < kPixels1; ++j) {
      const float gain1 = unit ? unit_gain(window1 + j * row, split) : 1;
      for (Index i = 0; i < kPixels0; ++i) s[j * kPixels0 + i] *= gain0[i] * gain1;
    }
    peak[n] = best_pair(s, pixel0[n], pixel1[n]);

    const float* centre = window0 + pixel0[n] * row + split;
    for (Index k = 0; k < 9; ++k) {
      const float* other = window1 + neighbours[9 * pixel1[n] + k] * row + split;
      products[9 * n + k] = dot(centre, other, rest) * (unit ? unit_gain(centre, rest) * unit_gain(other, rest) : 1);
    }
  });
}
