// Batches of feature maps in NHWC.
#pragma once

#include "call.h"

template <typename T>
struct Maps {
  T* data;
  Index batch, height, width, channels;

  explicit Maps(Array<T> x)
      : data(x.data), batch(x.shape[0]), height(x.shape[1]), width(x.shape[2]), channels(x.shape[3]) {}
  bool has(Index y, Index x) const { return y >= 0 && y < height && x >= 0 && x < width; }
  T* at(Index image, Index y, Index x) const { return data + ((image * height + y) * width + x) * channels; }
  Index squares(Index side) const { return batch * ceil_div(height, side) * ceil_div(width, side); }
};

struct Place {
  Index image, y, x;
};

// The top left corner of square number `index`, counted row by row.
template <typename T>
INLINE Place place(const Maps<T>& maps, Index index, Index side) {
  const Index across = ceil_div(maps.width, side), down = ceil_div(maps.height, side);
  return {index / (across * down), index / across % down * side, index % across * side};
}

// The nine taps of the 3x3 convolution whose centre is `p`, in a row. `to` has a vector to spare.
INLINE void gather_taps(const Maps<const float>& x, Place p, float* to) {
  const bool inner = x.has(p.y - 1, p.x - 1) && x.has(p.y + 1, p.x + 1 + kLanes / x.channels);
  for (Index row = p.y - 1; row <= p.y + 1; ++row, to += 3 * x.channels) {
    if (inner) {
      for (Index c = 0; c < 3 * x.channels; c += kLanes) store(to + c, load(x.at(p.image, row, p.x - 1) + c));
      continue;
    }
    for (Index j = 0; j < 3; ++j) {
      float* tap = to + j * x.channels;
      x.has(row, p.x + j - 1) ? std::copy_n(x.at(p.image, row, p.x + j - 1), x.channels, tap)
                              : std::fill_n(tap, x.channels, 0.f);
    }
  }
}

// The pixel after `p`, row by row.
template <typename T>
INLINE Place following(const Maps<T>& maps, Place p) {
  if (p.x + 1 < maps.width) return {p.image, p.y, p.x + 1};
  return p.y + 1 < maps.height ? Place{p.image, p.y + 1, 0} : Place{p.image + 1, 0, 0};
}
