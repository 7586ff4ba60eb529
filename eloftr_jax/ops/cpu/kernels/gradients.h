// The gradients of kernels: sums over all pixels of an input times the output's gradient.
#pragma once

#include "conv.h"

// Adds a^T b to `c`, over `count` rows. b's panels lie `panel` apart.
inline void add_transposed(const float* a, Index a_down, Index inputs, const float* b, Index panel, Index outputs,
                           Index count, float* c) {
  const Index c_down = round_up(outputs, kPanel);
  for (Index o = 0; o < outputs; o += kPanel, b += panel) {
    for (Index i = 0; i < inputs; i += kRows) {
      multiply_block<true>({a + i, 1, a_down}, inputs - i, b, kPanel, count, c + i * c_down + o, c_down, b + panel,
                           kPanel);
    }
  }
}

// At stride 1, tiles are summed before the last transform.
inline void winograd_gradient(const Call& call, const Maps<const float>& x, const Maps<const float>& dy,
                              float* gradient) {
  const Index inputs = x.channels, outputs = dy.channels, tiles = x.tiles();
  const Index in_row = plane_size(inputs), out_row = round_up(outputs, kPanel);
  const Index matrix = plane_size(round_up(inputs, kRows) * out_row);
  // Each group of tiles has sums of its own, so wide layers can afford few groups.
  const Index block = 48, blocks = ceil_div(tiles, block);
  const Index groups = std::min(blocks, std::clamp<Index>((1 << 15) / (inputs * outputs), 4, 16));
  const Index in_plane = plane_size(block * in_row), out_plane = plane_size(block * out_row);
  float* sums = scratch(kShared, groups * 36 * matrix);
  call.parallel(groups, [&](Index group) {
    float *own = sums + group * 36 * matrix, *wide_x = scratch(kOwn, 36 * (in_plane + out_plane));
    float* wide_dy = wide_x + 36 * in_plane;
    std::fill_n(own, 36 * matrix, 0.f);
    if (outputs % kPanel) std::fill_n(wide_dy, 36 * out_plane, 0.f);
    for (Index first = group * tiles / groups, end = (group + 1) * tiles / groups; first < end; first += block) {
      const Index count = std::min(block, end - first);
      for (Index t = 0; t < count; ++t) spread<false>(kInput, x, first + t, wide_x + t * in_row, in_plane);
      for (Index t = 0; t < count; ++t)
        spread<true>(kOutput, dy, first + t, wide_dy + t * kPanel, out_plane, block * kPanel);
      for (Index p = 0; p < 36; ++p) {
        add_transposed(wide_x + p * in_plane, in_row, inputs, wide_dy + p * out_plane, block * kPanel, outputs, count,
                       own + p * matrix);
      }
    }
  });
  call.parallel(inputs, [&](Index k) {
    for (Index o = 0; o < outputs; o += kLanes) {
      Vec total[36] = {};
      for (Index n = 0; n < groups * 36; ++n) total[n % 36] += load(sums + n * matrix + k * out_row + o);
      transform<true>(
          kKernel, LAMBDA(int i, int j) { return total[6 * i + j]; },
          LAMBDA(int i, int j, Vec sum) {
            store(gradient + ((3 * i + j) * inputs + k) * outputs + o, sum, outputs - o);
          });
    }
  });
}

// With one tap for a projection, or nine for a strided convolution.
inline void direct_gradient(const Call& call, const Maps<const float>& x, const Maps<const float>& dy, Index taps,
                            Index stride, float* gradient) {
  const Index depth = taps * x.channels, outputs = dy.channels, pixels = dy.batch * dy.height * dy.width;
  const Index in_row = plane_size(depth + kLanes), out_row = round_up(outputs, kPanel), block = 96;
  const Index matrix = round_up(depth, kRows) * out_row, groups = std::min<Index>(ceil_div(pixels, 4 * block), 8);
  float* sums = scratch(kShared, groups * matrix);
  call.parallel(groups, [&](Index group) {
    float *rows = scratch(kOwn, block * (in_row + out_row)), *packed = rows + block * in_row;
    std::fill_n(sums + group * matrix, matrix, 0.f);
    for (Index first = group * pixels / groups, end = (group + 1) * pixels / groups; first < end; first += block) {
      const Index count = std::min(block, end - first);
      Place p = place(dy, first, 1);
      for (Index n = 0; n < count; ++n, p = following(dy, p)) {
        if (taps == 1) std::copy_n(x.data + (first + n) * depth, depth, rows + n * in_row);
        if (taps == 9) gather_taps(x, {p.image, stride * p.y, stride * p.x}, rows + n * in_row);
      }
      pack(dy.data + first * outputs, count, outputs, packed);
      add_transposed(rows, in_row, depth, packed, count * kPanel, outputs, count, sums + group * matrix);
    }
  });
  for (Index k = 0; k < depth; ++k) {
    for (Index o = 0; o < outputs; o += kLanes) {
      Vec sum{};
      for (Index group = 0; group < groups; ++group) sum += load(sums + group * matrix + k * out_row + o);
      store(gradient + k * outputs + o, sum, outputs - o);
    }
  }
}

// (x, the output's gradient; the kernel's side, stride) -> the kernel's gradient
inline void kernel_gradient(const Call& call) {
  const Maps x(call.in(0)), dy(call.in(1));
  const Index side = call.settings[0], stride = call.settings[1];
  if (side == 3 && stride == 1) {
    winograd_gradient(call, x, dy, call.out(0).data);
  } else {
    direct_gradient(call, x, dy, side * side, stride, call.out(0).data);
  }
}
