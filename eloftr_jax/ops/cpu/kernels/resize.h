// Bilinear upsampling with half-pixel centres, and its transpose.
#pragma once

#include "maps.h"

// The two samples that bilinear upsampling blends into index `target`. Outside the image both weights are zero.
struct Blend {
  Index first, second;
  float first_weight, second_weight;

  Blend(Index target, Index length, Index factor) {
    const float position = std::clamp((target + 0.5f) / factor - 0.5f, 0.f, std::max(length - 1.f, 0.f));
    const bool real = target >= 0 && target < length * factor;
    first = Index(position), second = std::max<Index>(std::min(first + 1, length - 1), 0);
    second_weight = real * (position - first), first_weight = real * (1 - (position - first));
  }
};

// One pixel of an upsampled map.
struct Upsampled {
  const float* corner[4];
  float weight[4];

  Upsampled(const Maps<const float>& low, const int32_t* extent, Index factor, Place p) {
    const Blend y(p.y, std::min<Index>(extent[2 * p.image], low.height), factor);
    const Blend x(p.x, std::min<Index>(extent[2 * p.image + 1], low.width), factor);
    UNROLL for (int n = 0; n < 4; ++n) {
      corner[n] = low.at(p.image, n / 2 ? y.second : y.first, n % 2 ? x.second : x.first);
      weight[n] = (n / 2 ? y.second_weight : y.first_weight) * (n % 2 ? x.second_weight : x.first_weight);
    }
  }
  INLINE Vec operator()(Index c, Index left) const {
    Vec sum = weight[0] * load(corner[0] + c, left);
    UNROLL for (int n = 1; n < 4; ++n) sum += weight[n] * load(corner[n] + c, left);
    return sum;
  }
};

// (low, its extent) -> upsampled
inline void upsample(const Call& call) {
  const Maps low(call.in(0));
  const Maps high(call.out(0));
  const int32_t* extent = call.in<int32_t>(1).data;
  const Index factor = high.height / low.height;
  call.parallel(high.batch * high.height, [&](Index line) {
    for (Place p{line / high.height, line % high.height, 0}; p.x < high.width; ++p.x) {
      const Upsampled up(low, extent, factor, p);
      for (Index c = 0, n = low.channels; c < n; c += kLanes)
        store(high.at(p.image, p.y, p.x) + c, up(c, n - c), n - c);
    }
  });
}

// (the upsampled map's gradient, low's extent) -> low's gradient
inline void upsample_transposed(const Call& call) {
  const Maps high(call.in(0));
  const Maps low(call.out(0));
  const int32_t* extent = call.in<int32_t>(1).data;
  const Index factor = high.height / low.height, channels = low.channels, length = high.width * channels;
  call.parallel(low.batch * low.height, [&](Index line) {
    const Index image = line / low.height, row = line % low.height;
    float* sum = scratch(kOwn, length);
    std::fill_n(sum, length, 0.f), std::fill_n(low.at(image, row, 0), low.width * channels, 0.f);
    for (Index y = std::max<Index>(row - 1, 0) * factor; y < std::min(row + 2, low.height) * factor; ++y) {
      const Blend b(y, std::min<Index>(extent[2 * image], low.height), factor);
      const float weight = (b.first == row) * b.first_weight + (b.second == row) * b.second_weight;
      if (weight != 0) add(weight, high.at(image, y, 0), length, sum);
    }
    for (Index x = 0; x < high.width; ++x) {
      const Blend b(x, std::min<Index>(extent[2 * image + 1], low.width), factor);
      add(b.first_weight, sum + x * channels, channels, low.at(image, row, b.first));
      add(b.second_weight, sum + x * channels, channels, low.at(image, row, b.second));
    }
  });
}
