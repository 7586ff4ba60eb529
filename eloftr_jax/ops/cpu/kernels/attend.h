// Softmax attention and its gradient, for a block of one head's queries at a time, whose weights stay in the cache.
#pragma once

#include "gradients.h"
#include "scores.h"

// The inputs are queries, keys, values, and an offset to each key's logits. A group is one head of one image.
struct Heads {
  const Array<const float> q, k, v, offsets;
  const Index queries = q.shape[1], keys = k.shape[1], heads = q.shape[2], depth = q.shape[3], width = heads * depth;
  const Index groups = q.shape[0] * heads, stride = round_up(keys, kPanel), row = round_up(depth, kPanel);
  const float scale = 1 / std::sqrt(float(depth));

  explicit Heads(const Call& call) : q(call.in(0)), k(call.in(1)), v(call.in(2)), offsets(call.in(3)) {}

  Index query(Index group, Index i) const { return (group / heads * queries + i) * width + group % heads * depth; }
  Index key(Index group, Index j) const { return (group / heads * keys + j) * width + group % heads * depth; }

  // Keys or values as the columns of a right factor.
  void pack_columns(const float* x, Index group, float* packed) const {
    for (Index j = 0; j < stride; ++j) pack_column(j < keys ? x + key(group, j) : nullptr, depth, j, packed);
  }

  // The softmax of `count` queries from `top` on, but for a factor to each, which goes to `gains`.
  void weigh(Index group, Index top, Index count, const float* packed_keys, float* weights, float* gains) const {
    const float *offset = offsets.data + group / heads * keys, factor = scale;
    multiply(q.data + query(group, top), width, count, packed_keys, depth, stride, weights, stride);
    for (float* w = weights; w < weights + count * stride; w += stride) {
      for (Index j = 0; j < keys; ++j) w[j] = factor * w[j] + offset[j];
      std::fill(w + keys, w + stride, kLowest);
      const float peak = peak_of(w, stride);
      Vec sum{};
      for (Index j = 0; j < stride; j += kLanes) {
        const Vec weight = exp(load(w + j) - peak);
        store(w + j, weight), sum += weight;
      }
      *gains++ = 1 / total(sum);
    }
  }
};

// -> the queries' messages
inline void attend(const Call& call) {
  const Heads h(call);
  const Index each = h.stride * h.row, blocks = ceil_div(h.queries, kPixelsAtOnce);
  float *y = call.out(0).data, *keys = scratch(kShared, 2 * h.groups * each), *values = keys + h.groups * each;
  call.parallel(h.groups, [&](Index group) {
    h.pack_columns(h.k.data, group, keys + group * each);
    pack(h.v.data + h.key(group, 0), h.keys, h.depth, values + group * each, h.width);
  });
  call.parallel(h.groups * blocks, [&](Index task) {
    const Index group = task / blocks, top = task % blocks * kPixelsAtOnce;
    const Index count = std::min(kPixelsAtOnce, h.queries - top);
    float *weights = scratch(kOwn, kPixelsAtOnce * (h.stride + h.row)), *mixed = weights + kPixelsAtOnce * h.stride;
    float gains[kPixelsAtOnce];
    h.weigh(group, top, count, keys + group * each, weights, gains);
    multiply(weights, h.stride, count, values + group * each, h.keys, h.depth, mixed, h.row);
    for (Index i = 0; i < count; ++i) scaled(gains[i], mixed + i * h.row, h.depth, y + h.query(group, top + i));
  });
}

// (the same, and the messages' gradient) -> the gradients of queries, keys and values
inline void attend_gradient(const Call& call) {
  const Heads h(call);
  const float* dy = call.in(4).data;
  float *dq = call.out(0).data, *dk = call.out(1).data, *dv = call.out(2).data;
  const Index each = round_up(h.stride, kRows) * h.row, wide = kPixelsAtOnce * h.stride;
  call.parallel(h.groups, [&](Index group) {
    float *key_columns = scratch(kOwn, 5 * each + 2 * wide + kPixelsAtOnce * h.row), *key_rows = key_columns + each;
    float *value_columns = key_rows + each, *key_sums = value_columns + each, *value_sums = key_sums + each;
    float *weights = value_sums + each, *dlogits = weights + wide, *narrow = dlogits + wide, gains[kPixelsAtOnce];
    h.pack_columns(h.k.data, group, key_columns), h.pack_columns(h.v.data, group, value_columns);
    pack(h.k.data + h.key(group, 0), h.keys, h.depth, key_rows, h.width);
    for (Index top = 0; top < h.queries; top += kPixelsAtOnce) {
      const Index count = std::min(kPixelsAtOnce, h.queries - top), first = h.query(group, top);
      const auto gather = [&](const float* by_key, const float* by_query, float* sums) {
        for (Index i = 0; i < count; ++i) copy_padded(by_query + first + i * h.width, h.depth, narrow + i * h.row);
        add_transposed(by_key, h.stride, h.keys, {narrow, h.row, kPanel}, h.depth, count, sums, top == 0);
      };
      h.weigh(group, top, count, key_columns, weights, gains);
      multiply(dy + first, h.width, count, value_columns, h.depth, h.stride, dlogits, h.stride);
      for (Index i = 0; i < count; ++i) {
        float *w = weights + i * h.stride, *d = dlogits + i * h.stride;
        scaled(gains[i], w, h.stride, w);
        const float mean = dot(w, d, h.stride);
        for (Index j = 0; j < h.stride; j += kLanes) store(d + j, h.scale * load(w + j) * (load(d + j) - mean));
      }
      gather(weights, dy, value_sums), gather(dlogits, h.q.data, key_sums);
      multiply(dlogits, h.stride, count, key_rows, h.keys, h.depth, narrow, h.row);
      for (Index i = 0; i < count; ++i) std::copy_n(narrow + i * h.row, h.depth, dq + first + i * h.width);
    }
    for (Index j = 0; j < h.keys; ++j) {
      std::copy_n(key_sums + j * h.row, h.depth, dk + h.key(group, j));
      std::copy_n(value_sums + j * h.row, h.depth, dv + h.key(group, j));
    }
  });
}
