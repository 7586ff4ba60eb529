// All products between two windows' pixels, which training needs, and their gradient.
#pragma once

#include "windows.h"

// One window in this thread's scratch. Each stage has its own range of the channels.
struct Window {
  const Maps<const float> half;
  const int32_t* extent;
  const Place corner;
  const Index side, pixels = side * side, row = round_up(half.channels, kLanes);
  float* values;
  float gain[kPixels1] = {};

  // `which` is the image, and `slot` counts windows over the batch.
  Window(const Call& call, Index which, Index slot, float* to, float* lines)
      : half(call.in(which)),
        extent(call.in<int32_t>(2 + which).data),
        corner(window_corner(call, which, slot)),
        side(which ? kWide : kCell),
        values(to) {
    cut_window(half, extent, corner, side, row, lines, values);
  }

  void make_unit(Index first, Index count) {
    for (Index i = 0; i < pixels; ++i) {
      float* x = values + i * row + first;
      gain[i] = unit_gain(x, count);
      scaled(gain[i], x, count, x);
    }
  }

  // Adds to the map's gradient, from that of the products, which has a row for each of this window's pixels.
  void add_gradient(Matrix dproducts, const Window& other, Index first, Index count, bool unit, float* sums,
                    const Maps<float>& dhalf) const {
    const Index down = round_up(count, kPanel);
    const Index height = std::min<Index>(extent[2 * corner.image], half.height);
    const Index width = std::min<Index>(extent[2 * corner.image + 1], half.width);
    for (Index i = 0; i < pixels; i += kRows) {
      const Matrix rows{dproducts.data + i * dproducts.down, dproducts.down, dproducts.across};
      for (Index c = 0; c < count; c += kPanel) {
        multiply_block(rows, pixels - i, other.values + first + c, row, other.pixels, sums + i * down + c, down, false,
                       sums, 0);
      }
    }
    for (Index i = 0; i < pixels; ++i) {
      const float* own = values + i * row + first;
      float* d = sums + i * down;
      if (unit) add(-dot(own, d, count) / count, own, count, d);
      const Blend y(corner.y + i / side, height, 2), x(corner.x + i % side, width, 2);
      for (const auto& [line, share] : {std::pair{y.first, y.first_weight}, {y.second, y.second_weight}}) {
        const float scale = unit ? share * gain[i] : share;
        add(scale * x.first_weight, d, count, dhalf.at(corner.image, line, x.first) + first);
        add(scale * x.second_weight, d, count, dhalf.at(corner.image, line, x.second) + first);
      }
    }
  }
};

// visit(stage, both windows, the stage's first channel, its count, scratch) for both stages.
template <typename Visit>
INLINE void for_stages(const Call& call, Index slot, Visit visit) {
  constexpr Index kRoom = round_up(kPixels1, kPanel * kRows);
  const Index channels = call.in(0).shape[3], split = call.settings[1], room = kRoom * round_up(channels, kPanel);
  float *memory = scratch(kOwn, 3 * room + kRoom * kRoom), *spare = memory + 2 * room;
  Window window0(call, 0, slot, memory, spare), window1(call, 1, slot, memory + room, spare);
  for (Index stage = 0; stage < 2; ++stage) {
    const Index first = stage * split, count = stage ? channels - split : split;
    if (call.settings[2] != 0) window0.make_unit(first, count), window1.make_unit(first, count);
    visit(stage, window0, window1, first, count, spare);
  }
}

// (half0, half1, extent0, extent1, cells0, cells1; start, split, unit) -> the products of each stage
inline void window_products(const Call& call) {
  constexpr Index kStride = round_up(kPixels1, kPanel);
  float* const products[] = {call.out(0).data, call.out(1).data};
  call.parallel(call.in(4).shape[0] * call.in(4).shape[1], [&](Index slot) {
    for_stages(call, slot, [&](Index stage, const Window& a, const Window& b, Index first, Index count, float* packed) {
      float* sums = packed + kStride * count;
      for (Index j = 0; j < kStride; ++j) {
        pack_column(j < kPixels1 ? b.values + j * b.row + first : nullptr, count, j, packed);
      }
      multiply(a.values + first, a.row, kPixels0, packed, count, kStride, sums, kStride);
      for (Index i = 0; i < kPixels0; ++i) {
        std::copy_n(sums + i * kStride, kPixels1, products[stage] + (slot * kPixels0 + i) * kPixels1);
      }
    });
  });
}

// (the same, and the gradients of both stages' products) -> the maps' gradients. Windows overlap, so a pair is one
// task.
inline void window_products_gradient(const Call& call) {
  const Maps dhalf0(call.out(0)), dhalf1(call.out(1));
  const Index slots = call.in(4).shape[1];
  const bool unit = call.settings[2] != 0;
  call.parallel(dhalf0.batch, [&](Index pair) {
    for (const auto& map : {dhalf0, dhalf1}) std::fill(map.at(pair, 0, 0), map.at(pair + 1, 0, 0), 0.f);
    for (Index slot = pair * slots; slot < (pair + 1) * slots; ++slot) {
      for_stages(call, slot, [&](Index stage, const Window& a, const Window& b, Index first, Index count, float* sums) {
        const float* dproducts = call.in(6 + stage).data + slot * kPixels0 * kPixels1;
        a.add_gradient({dproducts, kPixels1}, b, first, count, unit, sums, dhalf0);
        b.add_gradient({dproducts, 1, kPixels1}, a, first, count, unit, sums, dhalf1);
      });
    }
  });
}
