// Attention's tokens and their gradient: a weighted pool for the queries, a maximum for the sources, and a layer norm.
#pragma once

#include "maps.h"
#include "norm.h"
#include "product.h"

// One of the two maps. The inputs are both maps, the pool's kernel, and the norm's scale and bias.
struct Pooling {
  const bool weighted;
  const Maps<const float> x;
  const float* kernel;
  const Index side, channels = x.channels, tokens = x.height / side * (x.width / side);

  Pooling(const Call& call, Index which)
      : weighted(which == 0), x(call.in(which)), kernel(call.in(2).data), side(call.in(2).shape[0]) {}

  // Cells are counted column by column. Of equals, the last one wins.
  Index cell(Place p, Index n) const { return x.at(p.image, p.y + n % side, p.x + n / side) - x.data; }
  Index tap(Index n) const { return (n % side * side + n / side) * channels; }

  void pool(Place p, float* pooled, float* winner) const {
    std::fill_n(pooled, channels, 0.f);
    for (Index n = 0; n < side * side; ++n) {
      const float *values = x.data + cell(p, n), *weights = kernel + tap(n);
      for_channels(
          channels, LAMBDA(Index c, Index count) {
            const Vec value = load(values + c, count), so_far = n || weighted ? load(pooled + c) : value;
            store(pooled + c, weighted ? so_far + value * load(weights + c, count) : max(so_far, value));
            if (!weighted) store(winner + c, so_far > value ? load(winner + c) : splat(n));
          });
    }
  }
};

// (x, source, kernel, scale, bias; epsilon) -> the tokens of both
inline void tokens(const Call& call) {
  const Pooling maps[] = {{call, 0}, {call, 1}};
  float* const results[] = {call.out(0).data, call.out(1).data};
  const float *scale = call.in(3).data, *bias = call.in(4).data;
  constexpr Index kParts = 8;
  call.parallel(2 * kParts, [&](Index task) {
    const Pooling& map = maps[task / kParts];
    const Index count = map.x.batch * map.tokens, width = map.channels, part = task % kParts;
    float *pooled = scratch(kOwn, 2 * apart(width)), *winner = pooled + apart(width);
    for (Index token = part * count / kParts; token < (part + 1) * count / kParts; ++token) {
      map.pool(place(map.x, token, map.side), pooled, winner);
      const Moments moments(pooled, width, call.settings[0]);
      float* y = results[task / kParts] + token * width;
      for (Index c = 0; c < width; ++c) y[c] = (pooled[c] - moments.mean) * moments.gain * scale[c] + bias[c];
    }
  });
}

// (the same, and both tokens' gradients) -> the gradients of both maps; each image's part of the kernel's; and each
// map's part, for each image, of the scale's above the bias's
inline void tokens_gradient(const Call& call) {
  const Index batch = call.in(0).shape[0];
  float* const dmaps[] = {call.out(0).data, call.out(1).data};
  float *dkernels = call.out(2).data, *dnorms = call.out(3).data;
  call.parallel(2 * batch, [&](Index task) {
    const Index which = task / batch, image = task % batch;
    const Pooling map(call, which);
    const Index width = map.channels, cells = map.side * map.side;
    float *pooled = scratch(kOwn, 3 * apart(width)), *winner = pooled + apart(width), *dpooled = winner + apart(width);
    float *dkernel = dkernels + image * cells * width, *dnorm = dnorms + task * 2 * width;
    std::fill_n(dnorm, 2 * width, 0.f);
    if (map.weighted) std::fill_n(dkernel, cells * width, 0.f);
    for (Index token = image * map.tokens; token < (image + 1) * map.tokens; ++token) {
      const Place p = place(map.x, token, map.side);
      map.pool(p, pooled, winner);
      norm_gradient(pooled, call.in(5 + which).data + token * width, call.in(3).data, width, call.settings[0], dpooled,
                    dnorm);
      for (Index n = 0; n < cells; ++n) {
        const Index cell = map.cell(p, n), tap = map.tap(n);
        float* dx = dmaps[which] + cell;
        if (map.weighted) {
          for (Index c = 0; c < width; ++c) dx[c] = dpooled[c] * map.kernel[tap + c];
          for (Index c = 0; c < width; ++c) dkernel[tap + c] += dpooled[c] * map.x.data[cell + c];
        } else {
          for_channels(
              width, LAMBDA(Index c, Index count) {
                store(dx + c, load(winner + c) == float(n) ? load(dpooled + c) : Vec{}, count);
              });
        }
      }
    }
  });
}
