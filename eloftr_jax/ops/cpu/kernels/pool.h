// The gradient of the two poolings that make attention's tokens.
#pragma once

#include "maps.h"

// Each cell's share of its token's gradient, and each image's part of the kernel's.
inline void weighted_pool_gradient(const Maps<const float>& x, const float* kernel, const Maps<const float>& dy,
                                   Index image, const Maps<float>& dx, float* dkernel) {
  const Index side = x.height / dy.height, channels = x.channels;
  std::fill_n(dkernel, side * side * channels, 0.f);
  for (Index row = 0; row < x.height; ++row) {
    for (Index column = 0; column < x.width; ++column) {
      const Index tap = (row % side * side + column % side) * channels;
      const float *token = dy.at(image, row / side, column / side), *cell = x.at(image, row, column);
      float* to = dx.at(image, row, column);
      for (Index c = 0; c < channels; ++c) to[c] = token[c] * kernel[tap + c];
      for (Index c = 0; c < channels; ++c) dkernel[tap + c] += token[c] * cell[c];
    }
  }
}

// Of equal cells, the last in column-major order takes the gradient.
inline void max_pool_gradient(const Maps<const float>& x, const Maps<const float>& dy, Index image,
                              const Maps<float>& dx) {
  const Index side = x.height / dy.height;
  for (Place p{image, 0, 0}; p.image == image; p = following(dy, p)) {
    for_channels(
        x.channels, LAMBDA(Index c, Index count) {
          Vec best = splat(kLowest);
          Ints winner{};
          for (int j = 0; j < side; ++j) {
            for (int i = 0; i < side; ++i) {
              const Vec value = load(x.at(image, side * p.y + i, side * p.x + j) + c, count);
              winner = best > value ? winner : Ints{} + int(i * side + j), best = max(best, value);
            }
          }
          const Vec gradient = load(dy.at(image, p.y, p.x) + c, count);
          for (int i = 0; i < side; ++i) {
            for (int j = 0; j < side; ++j) {
              store(dx.at(image, side * p.y + i, side * p.x + j) + c, winner == int(i * side + j) ? gradient : Vec{},
                    count);
            }
          }
        });
  }
}

// (x, source, kernel, the gradients of x's tokens and of source's) -> those of x, of source, and of the kernel by image
inline void aggregate_gradient(const Call& call) {
  const Maps x(call.in(0)), source(call.in(1)), dqueries(call.in(3)), dsources(call.in(4));
  const Maps dx(call.out(0)), dsource(call.out(1)), dkernel(call.out(2));
  const float* kernel = call.in(2).data;
  call.parallel(2 * x.batch, [&](Index task) {
    const Index image = task / 2;
    task % 2 ? max_pool_gradient(source, dsources, image, dsource)
             : weighted_pool_gradient(x, kernel, dqueries, image, dx, dkernel.at(image, 0, 0));
  });
}
