// The gradients of kernels: sums over all pixels of an input times the output's gradient.
#pragma once

#include "conv.h"

// Adds a^T b to `c`, over `count` rows, or overwrites `c` the first time. b's panels lie `b.across` apart.
inline void add_transposed(const float* a, Index a_down, Index inputs, Matrix b, Index outputs, Index count, float* c,
                           bool first_time) {
  const Index c_down = round_up(outputs, kPanel);
  for (Index o = 0; o < outputs; o += kPanel, b.data += b.across) {
    for (Index i = 0; i < inputs; i += kRows) {
      multiply_block({a + i, 1, a_down}, inputs - i, b.data, b.down, count, c + i * c_down + o, c_down, !first_time,
                     b.data + b.across, b.down);
    }
  }
}

// With zeros up to a whole panel.
INLINE void copy_padded(const float* from, Index count, float* to) {
  for (Index c = 0; c < round_up(count, kPanel); c += kLanes) store(to + c, load(from + c, count - c));
}

// A matrix's gradient, while each group of pixels has a sum of its own.
struct Sums {
  float* data;
  Index groups, inputs, outputs;

  static Index size(Index inputs, Index outputs) { return packed_size(round_up(inputs, kRows), outputs); }

  void add(Index group, const float* x, Index x_down, const float* dy, Index dy_down, Index count,
           bool first_time) const {
    add_transposed(x, x_down, inputs, {dy, dy_down, kPanel}, outputs, count, data + group * size(inputs, outputs),
                   first_time);
  }

  void total(float* gradient) const {
    const Index matrix = size(inputs, outputs), row = round_up(outputs, kPanel);
    for (Index group = 1; group < groups; ++group) ::add(1, data + group * matrix, matrix, data);
    for (Index k = 0; k < inputs; ++k) std::copy_n(data + k * row, outputs, gradient + k * outputs);
  }
};

// At stride 1, tiles are summed before the last transform.
inline void winograd_gradient(const Call& call, const Maps<const float>& x, const Maps<const float>& dy,
                              float* gradient) {
  const std::vector<Index> wanted = tiles_where(call, dy, [&](Place p) { return !blank(dy, p, 0); });
  const Index inputs = x.channels, outputs = dy.channels, tiles = wanted.size();
  if (tiles == 0) return void(std::fill_n(gradient, 9 * inputs * outputs, 0.f));
  const Index in_row = apart(inputs), out_row = round_up(outputs, kPanel);
  const Index matrix = apart(round_up(inputs, kRows) * out_row);
  // Each group of tiles has sums of its own, so wide layers can afford few groups.
  const Index block = 48;
  const Index groups = std::min(ceil_div(tiles, block), std::clamp<Index>((1 << 14) / (inputs * outputs), 4, 16));
  const Index in_plane = apart(block * in_row), out_plane = apart(block * out_row);
  const std::vector<float> zeros(std::max(inputs, outputs));
  float* sums = scratch(kSums, groups * kPlanes * matrix);
  call.parallel(groups, [&](Index group) {
    float *own = sums + group * kPlanes * matrix, *wide_x = scratch(kOwn, kPlanes * (in_plane + out_plane));
    float* wide_dy = wide_x + kPlanes * in_plane;
    if (outputs % kPanel) std::fill_n(wide_dy, kPlanes * out_plane, 0.f);
    const Index start = group * tiles / groups, end = (group + 1) * tiles / groups;
    for (Index first = start; first < end; first += block) {
      const Index count = std::min(block, end - first);
      for (Index t = 0; t < count; ++t)
        spread<false>(x, wanted[first + t], zeros.data(), wide_x + t * in_row, in_plane);
      for (Index t = 0; t < count; ++t)
        spread<true>(dy, wanted[first + t], zeros.data(), wide_dy + t * kPanel, out_plane, block * kPanel);
      for (Index p = 0; p < kPlanes; ++p) {
        add_transposed(wide_x + p * in_plane, in_row, inputs, {wide_dy + p * out_plane, kPanel, block * kPanel},
                       outputs, count, own + p * matrix, first == start);
      }
    }
  });
  call.parallel(kPlanes, [&](Index p) {
    for (Index group = 1; group < groups; ++group)
      add(1, sums + (group * kPlanes + p) * matrix, matrix, sums + p * matrix);
  });
  call.parallel(ceil_div(inputs, 16), [&](Index task) {
    for (Index k = 16 * task; k < std::min(16 * task + 16, inputs); ++k) {
      for (Index o = 0; o < outputs; o += kLanes) {
        transform<true>(
            kKernel, LAMBDA(int i, int j) { return load(sums + (kPatch * i + j) * matrix + k * out_row + o); },
            LAMBDA(int i, int j, Vec sum) {
              store(gradient + ((3 * i + j) * inputs + k) * outputs + o, sum, outputs - o);
            });
      }
    }
  });
}

// With one tap for a projection, or nine for a strided convolution.
inline void direct_gradient(const Call& call, const Maps<const float>& x, const Maps<const float>& dy, Index taps,
                            Index stride, float* gradient) {
  const Index depth = taps * x.channels, outputs = dy.channels, pixels = dy.batch * dy.height * dy.width;
  const Index in_row = apart(depth + kLanes), out_row = apart(outputs), block = 2 * kPixelsAtOnce;
  const Index groups = std::min<Index>(ceil_div(pixels, 4 * block), 8);
  const Sums sums{scratch(kSums, groups * Sums::size(depth, outputs)), groups, depth, outputs};
  call.parallel(groups, [&](Index group) {
    float *own_x = scratch(kOwn, block * (in_row + out_row)), *own_dy = own_x + block * in_row;
    const Index start = group * pixels / groups, end = (group + 1) * pixels / groups;
    for (Index first = start; first < end; first += block) {
      const Index count = std::min(block, end - first);
      Place p = place(dy, first, 1);
      for (Index n = 0; n < count; ++n, p = following(dy, p)) {
        if (taps == 1) copy_padded(x.data + (first + n) * depth, depth, own_x + n * in_row);
        if (taps == 9) gather_taps(x, {p.image, stride * p.y, stride * p.x}, own_x + n * in_row);
        copy_padded(dy.data + (first + n) * outputs, outputs, own_dy + n * out_row);
      }
      sums.add(group, own_x, in_row, own_dy, out_row, count, first == start);
    }
  });
  sums.total(gradient);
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
