// The coarse dual softmax and its mutual maxima, from one pass over blocks of whole rows.
#pragma once

#include <cmath>

#include "product.h"

// Both take `count` values, a multiple of kPanel.
INLINE float peak_of(const float* x, Index count) {
  Vec left = splat(kLowest), right = left;
  for (Index j = 0; j < count; j += kPanel) left = max(load(x + j), left), right = max(load(x + j + kLanes), right);
  return largest(max(left, right));
}

INLINE float log_sum_exp(const float* x, Index count) {
  const float peak = peak_of(x, count);
  Vec sum{};
  for (Index j = 0; j < count; j += kLanes) sum += exp(load(x + j) - peak);
  return peak + std::log(total(sum));
}

// The scores of one pair, between its real cells only.
class ScoreRows {
 public:
  static constexpr Index kBlock = 48;
  std::vector<int32_t> rows, columns;
  Index stride;

  ScoreRows(const Call& call, Index pair) : depth_(call.in(0).shape[2]), scale_(call.settings[0]) {
    const Index n0 = call.in(0).shape[1], n1 = call.in(1).shape[1];
    const bool *real0 = call.in<bool>(2).data + pair * n0, *real1 = call.in<bool>(3).data + pair * n1;
    for (Index i = 0; i < n0; ++i) {
      if (real0[i]) rows.push_back(i);
    }
    for (Index j = 0; j < n1; ++j) {
      if (real1[j]) columns.push_back(j);
    }
    f0_ = call.in(0).data + pair * n0 * depth_;
    const float* f1 = call.in(1).data + pair * n1 * depth_;
    stride = round_up(columns.size(), kPanel);
    packed_ = scratch(kShared, stride * depth_);
    call.parallel(stride / kPanel, [&](Index panel) {
      for (size_t j = panel * kPanel; j < size_t(panel + 1) * kPanel; ++j) {
        pack_column(j < columns.size() ? f1 + columns[j] * depth_ : nullptr, depth_, j, packed_);
      }
    });
  }

  // Up to kBlock rows, `stride` apart, in this thread's scratch.
  const float* compute(const int32_t* wanted, Index count) const {
    float *s = scratch(kOwn, kBlock * (stride + depth_)), *factor = s + kBlock * stride;
    for (Index i = 0; i < count; ++i) {
      for (Index k = 0; k < depth_; ++k) factor[i * depth_ + k] = scale_ * f0_[wanted[i] * depth_ + k];
    }
    multiply(factor, depth_, count, packed_, depth_, stride, s, stride);
    for (Index i = 0; i < count; ++i) std::fill(s + i * stride + columns.size(), s + (i + 1) * stride, kLowest);
    return s;
  }

 private:
  Index depth_;
  float scale_, *packed_;
  const float* f0_;
};

// What some rows say about a vector of columns. A column's entries share its normaliser, so they rank without it.
struct Columns {
  Vec peak = splat(kLowest), sum{}, best = splat(kLowest);
  Ints row{};

  INLINE void raise_peak(Vec other) {
    const Vec higher = max(other, peak);
    sum *= exp(peak - higher), peak = higher;
  }
  INLINE void offer(Vec rank, Ints from) { row = rank > best ? from : row, best = max(rank, best); }
};

inline void sweep_block(const ScoreRows& scores, Index block, bool softmax, Columns* columns, float* row_norm) {
  const int32_t* rows = scores.rows.data() + block * ScoreRows::kBlock;
  const Index count = std::min<Index>(ScoreRows::kBlock, scores.rows.size() - block * ScoreRows::kBlock);
  const Index stride = scores.stride;
  const float* s = scores.compute(rows, count);
  // A few rows at a time stay in the cache between their own sums and the columns'.
  for (Index top = 0; top < count; top += 6) {
    const Index end = std::min(top + 6, count);
    for (Index i = top; i < end; ++i) {
      row_norm[rows[i]] = softmax ? log_sum_exp(s + i * stride, stride) : peak_of(s + i * stride, stride);
    }
    for (Index j = 0; j < stride; j += kLanes) {
      Columns here = columns[j / kLanes];
      Vec peak = splat(kLowest);
      for (Index i = top; i < end; ++i) {
        const Vec value = load(s + i * stride + j);
        peak = max(value, peak);
        here.offer(softmax ? 2 * value - row_norm[rows[i]] : value, Ints{} + rows[i]);
      }
      if (softmax) {
        here.raise_peak(peak);
        for (Index i = top; i < end; ++i) here.sum += exp(load(s + i * stride + j) - here.peak);
      }
      columns[j / kLanes] = here;
    }
  }
}

// Where a row's dual softmax first peaks.
INLINE Index best_column(const float* s, const float* norms, Index stride) {
  Vec best = splat(kLowest);
  Ints start{};
  for (Index j = 0; j < stride; j += kLanes) {
    const Vec rank = 2 * load(s + j) - load(norms + j);
    start = rank > best ? Ints{} + int32_t(j) : start, best = max(rank, best);
  }
  const float peak = largest(best);
  Index first = stride;
  for (Index lane = 0; lane < kLanes; ++lane) {
    if (best[lane] == peak) first = std::min(first, start[lane] + lane);
  }
  return first;
}

// (f0, f1, real0, real1, floor; scale, softmax, mutual) -> row norms, column norms, each column's best row, and each
// row's best column. If mutual, that entry must top its column and the floor too, or else it is -1
inline void sweep(const Call& call) {
  const Index n0 = call.in(0).shape[1], n1 = call.in(1).shape[1];
  const bool softmax = call.settings[1] != 0, mutual = call.settings[2] != 0;
  const float floor = *call.in(4).data;
  for (Index pair = 0; pair < call.in(0).shape[0]; ++pair) {
    float *row_norm = call.out(0).data + pair * n0, *column_norm = call.out(1).data + pair * n1;
    int32_t *best_row = call.out<int32_t>(2).data + pair * n1, *partner = call.out<int32_t>(3).data + pair * n0;
    std::fill_n(row_norm, n0, 0.f), std::fill_n(column_norm, n1, 0.f);
    std::fill_n(best_row, n1, 0), std::fill_n(partner, n0, -1);
    const ScoreRows scores(call, pair);
    if (scores.rows.empty() || scores.columns.empty()) continue;

    const Index blocks = ceil_div(scores.rows.size(), ScoreRows::kBlock), groups = std::min<Index>(blocks, 50);
    const Index vectors = scores.stride / kLanes;
    std::vector<Columns> parts(groups * vectors);
    call.parallel(groups, [&](Index group) {
      for (Index block = group * blocks / groups; block < (group + 1) * blocks / groups; ++block) {
        sweep_block(scores, block, softmax, &parts[group * vectors], row_norm);
      }
    });
    for (Index n = vectors; n < groups * vectors; ++n) {
      Columns& all = parts[n % vectors];
      all.raise_peak(parts[n].peak);
      all.sum += parts[n].sum * exp(parts[n].peak - all.peak);
      all.offer(parts[n].best, parts[n].row);
    }

    // Each row takes the best of the columns that chose it.
    std::vector<float> norms(scores.stride), value(n0, floor);
    std::vector<int32_t> chosen(n0, -1), doubtful;
    for (size_t j = 0; j < scores.columns.size(); ++j) {
      const Columns& all = parts[j / kLanes];
      const Index lane = j % kLanes, row = best_row[scores.columns[j]] = all.row[lane];
      norms[j] = column_norm[scores.columns[j]] = softmax ? all.peak[lane] + std::log(all.sum[lane]) : 0;
      if (all.best[lane] - norms[j] > value[row]) value[row] = all.best[lane] - norms[j], chosen[row] = j;
    }
    // A rival in the row cannot exceed the share of the row's softmax that this entry leaves over.
    for (const int32_t i : scores.rows) {
      if (!mutual) doubtful.push_back(i);
      if (!mutual || chosen[i] < 0 || (!softmax && value[i] < row_norm[i])) continue;
      partner[i] = scores.columns[chosen[i]];
      const float share = std::exp((value[i] + norms[chosen[i]] - row_norm[i]) / 2);
      if (softmax && std::exp(value[i]) < 1.01f - share) doubtful.push_back(i);
    }
    call.parallel(ceil_div(doubtful.size(), ScoreRows::kBlock), [&](Index block) {
      const int32_t* rows = doubtful.data() + block * ScoreRows::kBlock;
      const Index count = std::min<Index>(ScoreRows::kBlock, doubtful.size() - block * ScoreRows::kBlock);
      const float* s = scores.compute(rows, count);
      for (Index n = 0; n < count; ++n, s += scores.stride) {
        // Scores that are not numbers peak nowhere.
        const Index best = std::min<Index>(best_column(s, norms.data(), scores.stride), scores.columns.size() - 1);
        const Index own = chosen[rows[n]];
        if (!mutual) {
          partner[rows[n]] = scores.columns[best];
        } else if (2 * s[best] - norms[best] > 2 * s[own] - norms[own]) {
          partner[rows[n]] = -1;
        }
      }
    });
  }
}
