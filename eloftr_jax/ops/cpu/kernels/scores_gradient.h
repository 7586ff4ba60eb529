// The gradient of the coarse dual softmax's norms, from blocks of the scores that are computed again.
#pragma once

#include "gradients.h"
#include "scores.h"

// (f0, f1, real0, real1, the norms of rows and columns, their gradients; scale) -> the gradients of f0 and f1
inline void sweep_gradient(const Call& call) {
  constexpr Index kBlock = ScoreRows::kBlock;
  const Index n0 = call.in(0).shape[1], n1 = call.in(1).shape[1], depth = call.in(0).shape[2];
  const Index row = round_up(depth, kPanel);
  const float scale = call.settings[0];
  for (Index pair = 0; pair < call.in(0).shape[0]; ++pair) {
    const float *f0 = call.in(0).data + pair * n0 * depth, *f1 = call.in(1).data + pair * n1 * depth;
    const float *row_norm = call.in(4).data + pair * n0, *drow = call.in(6).data + pair * n0;
    float *df0 = call.out(0).data + pair * n0 * depth, *df1 = call.out(1).data + pair * n1 * depth;
    std::fill_n(df0, n0 * depth, 0.f), std::fill_n(df1, n1 * depth, 0.f);
    const ScoreRows scores(call, pair);
    const Index columns = scores.columns.size(), stride = scores.stride;
    const Index blocks = ceil_div(scores.rows.size(), kBlock), groups = std::min<Index>(blocks, 4);
    if (blocks == 0 || columns == 0) continue;

    // The real columns' descriptors as a right factor, and then each group's sum.
    const Index each = Sums::size(columns, depth);
    float *packed = scratch(kSums, (1 + groups) * each), *sums = packed + each;
    std::vector<float> column_norm(stride), dcolumn(stride);
    for (Index j = 0; j < columns; ++j) {
      const Index cell = scores.columns[j];
      column_norm[j] = call.in(5).data[pair * n1 + cell], dcolumn[j] = scale * call.in(7).data[pair * n1 + cell];
      for (Index c = 0; c < row; c += kLanes) {
        store(packed + (c / kPanel * columns + j) * kPanel + c % kPanel, load(f1 + cell * depth + c, depth - c));
      }
    }
    call.parallel(groups, [&](Index group) {
      std::vector<float> narrow(kBlock * row);
      for (Index first = group * blocks / groups, block = first; block < (group + 1) * blocks / groups; ++block) {
        const int32_t* rows = scores.rows.data() + block * kBlock;
        const Index count = std::min<Index>(kBlock, scores.rows.size() - block * kBlock);
        float* s = scores.compute(rows, count);
        for (Index i = 0; i < count; ++i) {
          const float norm = row_norm[rows[i]], share = scale * drow[rows[i]];
          for (Index j = 0; j < stride; j += kLanes) {
            const Vec value = load(s + i * stride + j);
            store(s + i * stride + j,
                  share * exp(value - norm) + load(&dcolumn[j]) * exp(value - load(&column_norm[j])));
          }
          copy_padded(f0 + rows[i] * depth, depth, &narrow[i * row]);
        }
        add_transposed(s, stride, columns, {narrow.data(), row, kPanel}, depth, count, sums + group * each,
                       block == first);
        multiply(s, stride, count, packed, columns, depth, narrow.data(), row);
        for (Index i = 0; i < count; ++i) std::copy_n(&narrow[i * row], depth, df0 + rows[i] * depth);
      }
    });
    for (Index n = 0; n < groups * columns; ++n) {
      add(1, sums + n / columns * each + n % columns * row, depth, df1 + scores.columns[n % columns] * depth);
    }
  }
}
