// One round of alignment for each match. projects/bundled/align explains the arithmetic.
#pragma once

#include <array>
#include <cmath>

#include "call.h"

// Up to this many neighbours, or samples of a patch. Values past the last one are zero.
constexpr Index kMostPoints = 256;
using Points = std::array<float, kMostPoints>;

struct Affine {
  float a, b, c, d;
  float determinant() const { return a * d - b * c; }
};

// The sum of term(k), which gives a vector from point k on.
template <typename Term>
INLINE float sum_over(Index count, Term term) {
  Vec sum{};
  for (Index k = 0; k < count; k += kLanes) sum += term(k);
  return total(sum);
}

// (grid, index, start, steps, distances; has a start, reach, prior scale, tolerances...) -> affine maps, support
inline void fit_affine(const Call& call) {
  const auto grid = call.in(0);
  const int32_t *index = call.in<int32_t>(1).data, *steps = call.in<int32_t>(3).data;
  const Affine* start = call.in<Affine>(2).data;
  Affine* maps = call.out<Affine>(0).data;
  float* support = call.out(1).data;
  const Index slots = call.in(1).shape[1], count = call.in(3).shape[0], cells = grid.shape[1] * grid.shape[2];
  const float reach = call.settings[1], near = call.settings[2];
  Points distance;
  distance.fill(1);
  std::copy_n(call.in(4).data, count, distance.begin());

  call.parallel(grid.shape[0] * slots, [&](Index n) {
    const auto cell = [&](Index at) {
      return grid.data + 5 * (n / slots * cells + std::clamp<Index>(at, 0, cells - 1));
    };
    Points step[4] = {}, weight{}, inlier{}, w{};
    const float* own = cell(index[n]);
    for (Index k = 0; k < count; ++k) {
      const float* other = cell(index[n] + steps[k]);
      for (int i = 0; i < 4; ++i) step[i][k] = other[i] - own[i];
      const float apart = step[2][k] * step[2][k] + step[3][k] * step[3][k];
      weight[k] = apart < (reach * distance[k]) * (reach * distance[k]) ? other[4] : 0;
      inlier[k] = distance[k] / (distance[k] * distance[k] + apart / (near * near));
    }

    Affine m = start[n];
    float shift_u = 0, shift_v = 0, allowed = 1;
    const auto judge = [&](float tolerance) {
      allowed = std::max((m.a * m.a + m.b * m.b + m.c * m.c + m.d * m.d) / 2, 1.f) * tolerance * tolerance;
      for (Index k = 0; k < count; k += kLanes) {
        const Vec x = load(&step[0][k]), y = load(&step[1][k]);
        const Vec du = m.a * x + m.b * y + shift_u - load(&step[2][k]);
        const Vec dv = m.c * x + m.d * y + shift_v - load(&step[3][k]);
        const Vec misfit = (du * du + dv * dv) / allowed;
        store(&inlier[k], 1 / (1 + misfit * misfit));
      }
    };
    if (call.settings[0] != 0) judge(8);
    for (size_t round = 3; round < call.settings.size(); ++round) {
      for (Index k = 0; k < count; k += kLanes) store(&w[k], load(&inlier[k]) * load(&weight[k]) / load(&distance[k]));
      const float mass = sum_over(count, [&](Index k) { return load(&w[k]); }) + 0.1f;
      float mean[4];
      for (int i = 0; i < 4; ++i)
        mean[i] = sum_over(count, [&](Index k) { return load(&w[k]) * load(&step[i][k]); }) / mass;
      const auto moment = [&](int i, int j) {
        const float raw = sum_over(count, [&](Index k) { return load(&w[k]) * load(&step[i][k]) * load(&step[j][k]); });
        return raw - mass * mean[i] * mean[j] + (i == j % 2);
      };
      const float xx = moment(0, 0), xy = moment(0, 1), yy = moment(1, 1), scale = 1 / (xx * yy - xy * xy);
      const float xu = moment(0, 2), yu = moment(1, 2), xv = moment(0, 3), yv = moment(1, 3);
      m = {scale * (yy * xu - xy * yu), scale * (xx * yu - xy * xu), scale * (yy * xv - xy * yv),
           scale * (xx * yv - xy * xv)};
      shift_u = mean[2] - (m.a * mean[0] + m.b * mean[1]), shift_v = mean[3] - (m.c * mean[0] + m.d * mean[1]);
      judge(call.settings[round]);
    }
    const float agreeing = sum_over(count, [&](Index k) { return load(&weight[k]) > 0 ? load(&inlier[k]) : Vec{}; });
    maps[n] = m;
    const float own_misfit = (shift_u * shift_u + shift_v * shift_v) / allowed;
    support[n] = m.determinant() > 0 ? agreeing / (1 + own_misfit * own_misfit) : 0;
  });
}

// An image of a batch, sampled bilinearly and clamped at the edges of its real part.
struct Surface {
  const float* pixels;
  int32_t stride, last_row, last_column;

  Surface(Array<const float> images, const int32_t* sizes, Index image)
      : pixels(images.data + image * images.shape[1] * images.shape[2]),
        stride(images.shape[2]),
        last_row(std::clamp<Index>(sizes[2 * image], 2, images.shape[1]) - 1),
        last_column(std::clamp<Index>(sizes[2 * image + 1], 2, images.shape[2]) - 1) {}

  INLINE Vec operator()(Vec x, Vec y) const {
    const auto split = [](Vec& position, int32_t last) {
      position = max(position, Vec{});  // Also turns NaN to zero.
      position = position < float(last) ? position : splat(last);
      Ints whole = __builtin_convertvector(position, Ints);
      whole = whole < last ? whole : whole - 1;
      position -= __builtin_convertvector(whole, Vec);
      return whole;
    };
    const Ints at = split(y, last_row) * stride + split(x, last_column);
    Vec a{}, b{}, c{}, d{};
    UNROLL for (Index i = 0; i < kLanes; ++i) {
      const float* p = pixels + at[i];
      a[i] = p[0], b[i] = p[1], c[i] = p[stride], d[i] = p[stride + 1];
    }
    const Vec upper = a + x * (b - a), lower = c + x * (d - c);
    return upper + y * (lower - upper);
  }
};

// (image0, image1, size0, size1, points, affine maps, window; spacing, steps, flat, damping)
//   -> points 1, correlation, slack
inline void align_patches(const Call& call) {
  const auto images0 = call.in(0), images1 = call.in(1);
  const int32_t *sizes0 = call.in<int32_t>(2).data, *sizes1 = call.in<int32_t>(3).data;
  const float* points = call.in(4).data;
  const Affine* maps = call.in<Affine>(5).data;
  float *moved = call.out(0).data, *correlations = call.out(1).data, *slack = call.out(2).data;
  const Index slots = call.in(4).shape[1], side = call.in(6).shape[0], outer = side + 2, count = side * side;
  const float spacing = call.settings[0], flat = call.settings[2], damping = call.settings[3];
  Points window{}, rows{}, columns{}, outer_rows{}, outer_columns{};
  std::copy_n(call.in(6).data, count, window.begin());
  for (Index k = 0; k < count; ++k) rows[k] = k / side - side / 2, columns[k] = k % side - side / 2;
  for (Index k = 0; k < outer * outer; ++k)
    outer_rows[k] = k / outer - outer / 2, outer_columns[k] = k % outer - outer / 2;

  const auto mean = [&](const Points& a, const Points& b) {
    return sum_over(count, [&](Index k) { return load(&window[k]) * load(&a[k]) * load(&b[k]); });
  };
  const auto centre = [&](Points& x) {
    const float middle = sum_over(count, [&](Index k) { return load(&window[k]) * load(&x[k]); });
    for (Index k = 0; k < count; k += kLanes) store(&x[k], load(&x[k]) - middle);
  };

  call.parallel(images0.shape[0] * slots, [&](Index n) {
    const Surface image0(images0, sizes0, n / slots), image1(images1, sizes1, n / slots);
    const float x0 = points[4 * n], y0 = points[4 * n + 1];
    const float zoom = std::sqrt(std::clamp(maps[n].determinant(), 1.f / 16, 16.f));
    const float pitch = spacing * std::max(1.f, 1 / zoom);
    const Affine m{pitch * maps[n].a, pitch * maps[n].b, pitch * maps[n].c, pitch * maps[n].d};

    Points patch, model{}, gx{}, gy{}, seen;
    for (Index k = 0; k < outer * outer; k += kLanes) {
      store(&patch[k], image0(x0 + pitch * load(&outer_columns[k]), y0 + pitch * load(&outer_rows[k])));
    }
    for (Index i = 0, k = 0; i < side; ++i) {
      for (const float *p = &patch[(i + 1) * outer + 1], *end = p + side; p < end; ++p, ++k) {
        model[k] = *p, gx[k] = p[1] - p[-1], gy[k] = p[outer] - p[-outer];
      }
    }
    centre(model);
    const float contrast = std::sqrt(mean(model, model) + flat);
    for (Index k = 0; k < count; k += kLanes) store(&model[k], load(&model[k]) / contrast);
    for (Points* g : {&gx, &gy}) {
      centre(*g);
      const float gain = mean(model, *g);
      for (Index k = 0; k < count; k += kLanes)
        store(&(*g)[k], (load(&(*g)[k]) - load(&model[k]) * gain) / (2 * contrast));
    }
    const float xx = mean(gx, gx) + damping, xy = mean(gx, gy), yy = mean(gy, gy) + damping;
    const float determinant = xx * yy - xy * xy;

    float x1 = points[4 * n + 2], y1 = points[4 * n + 3], correlation = 0;
    for (int step = 0; step < call.settings[1]; ++step) {
      for (Index k = 0; k < count; k += kLanes) {
        const Vec x = load(&columns[k]), y = load(&rows[k]);
        store(&seen[k], image1(x1 + (m.a * x + m.b * y), y1 + (m.c * x + m.d * y)));
      }
      centre(seen);
      const float gain = std::sqrt(mean(seen, seen) + flat);
      correlation = mean(seen, model) / gain;
      const float norm = gain * std::max(correlation, 0.5f) * determinant;
      const float ex = mean(seen, gx) / norm, ey = mean(seen, gy) / norm;
      const float dx = std::clamp(yy * ex - xy * ey, -1.f, 1.f), dy = std::clamp(xx * ey - xy * ex, -1.f, 1.f);
      x1 -= m.a * dx + m.b * dy, y1 -= m.c * dx + m.d * dy;
    }
    moved[2 * n] = x1, moved[2 * n + 1] = y1, correlations[n] = correlation;
    slack[n] = std::sqrt((xx + yy) / determinant) * pitch * zoom;
  });
}
