// Softmax attention for a block of one head's queries at a time, whose weights never leave the cache.
#pragma once

#include "scores.h"

// (queries, keys, values, each key's offset to its logits) -> the queries' messages
inline void attend(const Call& call) {
  const auto q = call.in(0), k = call.in(1), v = call.in(2), offsets = call.in(3);
  const Index queries = q.shape[1], keys = k.shape[1], heads = q.shape[2], depth = q.shape[3], width = heads * depth;
  const Index stride = round_up(keys, kPanel), row = round_up(depth, kPanel), each = stride * depth + keys * row;
  const Index blocks = ceil_div(queries, kPixelsAtOnce);
  const float scale = 1 / std::sqrt(float(depth));
  float *y = call.out(0).data, *packed = scratch(kShared, q.shape[0] * heads * each);

  call.parallel(q.shape[0] * heads, [&](Index group) {
    const Index first = group / heads * keys * width + group % heads * depth;
    for (Index j = 0; j < stride; ++j) {
      pack_column(j < keys ? k.data + first + j * width : nullptr, depth, j, packed + group * each);
    }
    pack(v.data + first, keys, depth, packed + group * each + stride * depth, width);
  });
  call.parallel(q.shape[0] * heads * blocks, [&](Index task) {
    const Index group = task / blocks, top = task % blocks * kPixelsAtOnce, image = group / heads;
    const Index count = std::min(kPixelsAtOnce, queries - top);
    const Index first = (image * queries + top) * width + group % heads * depth;
    const float *own = packed + group * each, *offset = offsets.data + image * keys;
    float *weights = scratch(kOwn, kPixelsAtOnce * (stride + row)), *mixed = weights + kPixelsAtOnce * stride;
    float sums[kPixelsAtOnce];
    multiply(q.data + first, width, count, own, depth, stride, weights, stride);
    for (Index i = 0; i < count; ++i) {
      float* w = weights + i * stride;
      for (Index j = 0; j < keys; ++j) w[j] = scale * w[j] + offset[j];
      std::fill(w + keys, w + stride, kLowest);
      const float peak = peak_of(w, stride);
      Vec sum{};
      for (Index j = 0; j < stride; j += kLanes) {
        const Vec weight = exp(load(w + j) - peak);
        store(w + j, weight), sum += weight;
      }
      sums[i] = total(sum);
    }
    multiply(weights, stride, count, own + stride * depth, keys, depth, mixed, row);
    for (Index i = 0; i < count; ++i) {
      for (Index c = 0; c < depth; ++c) y[first + i * width + c] = mixed[i * row + c] / sums[i];
    }
  });
}
