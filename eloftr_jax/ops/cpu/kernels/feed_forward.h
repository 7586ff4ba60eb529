// The transformer's feed-forward network and its gradient, a block of pixels at a time.
#pragma once

#include "gradients.h"
#include "norm.h"
#include "resize.h"

// (x, expand, low, low's extent, contract, scale, bias; slope, epsilon)
//   -> x + LayerNorm(LeakyReLU(x expand + upsampled low) contract), and if asked what the two products' results were
//      after the ReLU and before the norm
inline void feed_forward(const Call& call) {
  const Maps x(call.in(0)), low(call.in(2));
  const int32_t* extent = call.in<int32_t>(3).data;
  const float *scale = call.in(5).data, *bias = call.in(6).data, slope = call.settings[0], epsilon = call.settings[1];
  const Index pixels = x.squares(1), width = x.channels, hidden = low.channels, factor = x.height / low.height;
  const Index hidden_row = apart(hidden), row = apart(width);
  const bool keep = call.outputs.size() > 1;
  float *y = call.out(0).data, *kept_active = keep ? call.out(1).data : nullptr;
  float* kept_sums = keep ? call.out(2).data : nullptr;
  float* expand = scratch(kShared, packed_size(width, hidden) + packed_size(hidden, width));
  float* contract = expand + packed_size(width, hidden);
  call.parallel(2, [&](Index second) {
    second ? pack(call.in(4).data, hidden, width, contract) : pack(call.in(1).data, width, hidden, expand);
  });

  call.parallel(ceil_div(pixels, kPixelsAtOnce), [&](Index task) {
    const Index first = task * kPixelsAtOnce, count = std::min(kPixelsAtOnce, pixels - first);
    float *active = scratch(kOwn, kPixelsAtOnce * (hidden_row + row)), *sums = active + kPixelsAtOnce * hidden_row;
    multiply(x.data + first * width, width, count, expand, width, hidden, active, hidden_row);
    Place p = place(x, first, 1);
    for (Index n = 0; n < count; ++n, p = following(x, p)) {
      const Upsampled up(low, extent, factor, p);
      float* values = active + n * hidden_row;
      for_channels(
          hidden, LAMBDA(Index c, Index left) {
            const Vec value = leaky_relu(load(values + c) + up(c, left), slope);
            store(values + c, value);
            if (keep) store(kept_active + (first + n) * hidden + c, value, left);
          });
    }
    multiply(active, hidden_row, count, contract, hidden, width, sums, row);
    for (Index n = 0; n < count; ++n) {
      const Moments moments(sums + n * row, width, epsilon);
      for_channels(
          width, LAMBDA(Index c, Index left) {
            const Index at = (first + n) * width + c;
            const Vec sum = load(sums + n * row + c);
            const Vec normed = (sum - moments.mean) * (moments.gain * load(scale + c, left)) + load(bias + c, left);
            store(y + at, load(x.data + at, left) + normed, left);
            if (keep) store(kept_sums + at, sum, left);
          });
    }
  });
}

// (x, contract^T, expand^T, scale, the two kept results, the output's gradient; slope, epsilon)
//   -> the gradients of x, of the ReLU's input, of expand, of contract, and of the scale above the bias's
inline void feed_forward_gradient(const Call& call) {
  const Maps x(call.in(0)), active(call.in(4));
  const float *scale = call.in(3).data, *sums = call.in(5).data, *dy = call.in(6).data;
  const float slope = call.settings[0], epsilon = call.settings[1];
  const Index pixels = x.squares(1), width = x.channels, hidden = active.channels, block = 2 * kPixelsAtOnce;
  const Index hidden_row = apart(hidden), row = apart(width);
  float *dx = call.out(0).data, *dinput = call.out(1).data;
  float* contract = scratch(kShared, packed_size(width, hidden) + packed_size(hidden, width));
  float* expand = contract + packed_size(width, hidden);
  pack(call.in(1).data, width, hidden, contract), pack(call.in(2).data, hidden, width, expand);
  const Index groups = std::min<Index>(ceil_div(pixels, 4 * block), 8);
  float* room = scratch(kSums, groups * (Sums::size(width, hidden) + Sums::size(hidden, width)));
  const Sums dexpand{room, groups, width, hidden};
  const Sums dcontract{room + groups * Sums::size(width, hidden), groups, hidden, width};
  std::vector<float> dnorm(groups * 2 * row);

  call.parallel(groups, [&](Index group) {
    // A product that runs down the pixels needs their rows apart, so the inputs are copied.
    float *own_x = scratch(kOwn, 2 * block * (row + hidden_row)), *dsums = own_x + block * row;
    float *own_active = dsums + block * row, *dactive = own_active + block * hidden_row;
    std::fill_n(dsums, block * row, 0.f);
    const Index start = group * pixels / groups, end = (group + 1) * pixels / groups;
    for (Index first = start; first < end; first += block) {
      const Index count = std::min(block, end - first);
      for (Index n = 0, at = first * width; n < count; ++n, at += width) {
        norm_gradient(sums + at, dy + at, scale, width, epsilon, dsums + n * row, &dnorm[group * 2 * row]);
      }
      multiply(dsums, row, count, contract, width, hidden, dactive, hidden_row);
      for (Index n = 0; n < count; ++n) {
        for_channels(
            hidden, LAMBDA(Index c, Index left) {
              const Index at = (first + n) * hidden + c, own = n * hidden_row + c;
              const Vec value = load(active.data + at, left),
                        gradient = load(dactive + own) * (value > 0 ? 1 : splat(slope));
              store(own_active + own, value), store(dactive + own, gradient), store(dinput + at, gradient, left);
            });
        copy_padded(x.data + (first + n) * width, width, own_x + n * row);
      }
      dcontract.add(group, own_active, hidden_row, dsums, row, count, first == start);
      dexpand.add(group, own_x, row, dactive, hidden_row, count, first == start);
      multiply(dactive, hidden_row, count, expand, hidden, width, own_x, row);
      for (Index n = 0, at = first * width; n < count; ++n, at += width) {
        for (Index c = 0; c < width; ++c) dx[at + c] = dy[at + c] + own_x[n * row + c];
      }
    }
  });
  call.parallel(2, [&](Index second) { (second ? dcontract : dexpand).total(call.out(2 + second).data); });
  for (Index group = 1; group < groups; ++group) add(1, &dnorm[group * 2 * row], 2 * width, dnorm.data());
  std::copy_n(dnorm.data(), 2 * width, call.out(4).data);
}
