// One round of consensus's affine fit. projects/bundled/dense/local_fit.py explains the arithmetic.
#pragma once

#include "call.h"

// (the field's six maps, u, v, weight, trust's three maps, spacing, steps; ridge) -> the field, quality's four maps
inline void refit(const Call& call) {
  const auto shape = call.in(0).shape;
  const Index height = shape[1], width = shape[2], spacing = *call.in<int32_t>(12).data, count = call.in(13).shape[0];
  const int32_t* steps = call.in<int32_t>(13).data;
  const float ridge = call.settings[0], pitch = spacing;
  const float* in[12];
  float* out[10];
  for (int i = 0; i < 12; ++i) in[i] = call.in(i).data;
  for (int i = 0; i < 10; ++i) out[i] = call.out(i).data;

  call.parallel(shape[0] * height, [&](Index line) {
    // Five rows each of u, v and weight, with zeros beyond the edges.
    const Index margin = 2 * spacing, length = width + 2 * margin + kLanes;
    float* rows = scratch(kOwn, 15 * length);
    std::fill_n(rows, 15 * length, 0.f);
    for (Index n = 0; n < 15; ++n) {
      const Index down = (n % 5 - 2) * spacing, row = line % height + down;
      if (row >= 0 && row < height)
        std::copy_n(in[6 + n / 5] + (line + down) * width, width, rows + n * length + margin);
    }
    for (Index column = 0; column < width; column += kLanes) {
      const auto own = LAMBDA(int i) { return load(in[i] + line * width + column, width - column); };
      const auto put = LAMBDA(int i, Vec value) { store(out[i] + line * width + column, value, width - column); };
      const Vec field[6] = {own(0), own(1), own(2), own(3), own(4), own(5)};
      const Vec tolerance = own(9), growth = own(10), decay = own(11);
      Vec moments[6] = {}, misses[2][3] = {}, agreement{};
      for (Index k = 0; k < count; ++k) {
        const float y = steps[2 * k], x = steps[2 * k + 1], distance = x * x + y * y;
        const float powers[6] = {1, x, y, x * x, x * y, y * y};
        const float* near = rows + (steps[2 * k] + 2) * length + margin + steps[2 * k + 1] * spacing + column;
        Vec miss[2];
        UNROLL for (int i = 0; i < 2; ++i) {
          const Vec moved = field[2 + 2 * i] * (pitch * x) + field[3 + 2 * i] * (pitch * y);
          miss[i] = load(near + 5 * i * length) - field[i] - moved;
        }
        const Vec allowed = tolerance + growth * (pitch * pitch * distance);
        const Vec fits = 1 / (1 + (miss[0] * miss[0] + miss[1] * miss[1]) / allowed);
        const Vec root = fits / (1 + decay * distance), weight = load(near + 10 * length) * root * root;
        agreement += weight * fits;
        UNROLL for (int p = 0; p < 6; ++p) moments[p] += weight * powers[p];
        UNROLL for (int n = 0; n < 6; ++n) misses[n / 3][n % 3] += weight * miss[n / 3] * powers[n % 3];
      }
      const Vec support = moments[0] + 1e-6f, mean_x = moments[1] / support, mean_y = moments[2] / support;
      const Vec xx = moments[3] / support - mean_x * mean_x + ridge, xy = moments[4] / support - mean_x * mean_y;
      const Vec yy = moments[5] / support - mean_y * mean_y + ridge, spread = xx * yy - xy * xy;
      UNROLL for (int i = 0; i < 2; ++i) {
        const Vec mean = misses[i][0] / support;
        const Vec with_x = misses[i][1] / support - mean_x * mean, with_y = misses[i][2] / support - mean_y * mean;
        const Vec slope_x = (yy * with_x - xy * with_y) / spread, slope_y = (xx * with_y - xy * with_x) / spread;
        put(i, field[i] + (mean - slope_x * mean_x - slope_y * mean_y));
        put(2 + 2 * i, field[2 + 2 * i] + slope_x / pitch), put(3 + 2 * i, field[3 + 2 * i] + slope_y / pitch);
      }
      put(6, support), put(7, agreement / support), put(8, spread), put(9, mean_x * mean_x + mean_y * mean_y);
    }
  });
}
