// Polish's Lucas-Kanade steps. projects/bundled/dense/dense_steps.py explains the arithmetic.
#pragma once

#include <cmath>

#include "call.h"

// What a window sums.
constexpr Index kProducts = 7;

// Channels first: (channels, batch, height, width).
template <typename T>
struct Planes {
  T* data;
  Index channels, batch, height, width;

  Planes(T* data, Index channels, ffi::Span<const int64_t> shape)
      : data(data), channels(channels), batch(shape[1]), height(shape[2]), width(shape[3]) {}
  explicit Planes(Array<T> x) : Planes(x.data, x.shape[0], x.shape) {}
  T* row(Index channel, Index image, Index y) const { return data + ((channel * batch + image) * height + y) * width; }
};

// How much of row `y` is real, in maps with a position every `stride` pixels.
INLINE Index real_width(const int32_t* size, Index stride, Index y, Index width) {
  return y < ceil_div(size[0], stride) ? std::clamp<Index>(ceil_div(size[1], stride), 0, width) : 0;
}

// One row of the products, into the planes of `to` from `first` on.
inline void multiply_row(const Planes<const float>& own, const Planes<const float>& other, Index image, Index y,
                         Index real, const Planes<float>& to, Index first) {
  const Index width = own.width, length = width + 2 + kLanes;
  float* middle = scratch(kOwn, own.channels * length);
  for (Index c = 0; c < own.channels; ++c) {
    const float *a = own.row(c, image, y), *b = other.row(c, image, y);
    float* sum = middle + c * length;
    for (Index x = 0; x < width; ++x) sum[x + 1] = a[x] + b[x];
    sum[0] = 0, std::fill_n(sum + width + 1, kLanes + 1, 0.f);
  }
  for (Index x = 0; x < real; x += kLanes) {
    Vec sums[kProducts] = {};
    for (Index c = 0, left = width - x; c < own.channels; ++c) {
      const float *a = own.row(c, image, y) + x, *b = other.row(c, image, y) + x, *sum = middle + c * length + x;
      const Vec above = y ? load(a - width, left) + load(b - width, left) : Vec{};
      const Vec below = y + 1 < own.height ? load(a + width, left) + load(b + width, left) : Vec{};
      const Vec gx = (load(sum + 2) - load(sum)) / 4, gy = (below - above) / 4;
      const Vec mine = load(a, left), theirs = load(b, left), change = theirs - mine;
      const Vec terms[] = {gx * gx, gx * gy, gy * gy, gx * change, gy * change, change * change, mine * theirs};
      UNROLL for (Index p = 0; p < kProducts; ++p) sums[p] += terms[p];
    }
    for (Index p = 0; p < kProducts; ++p)
      store(to.row(first + p, image, y) + x, sums[p] / float(own.channels), real - x);
  }
  for (Index p = 0; p < kProducts; ++p) std::fill_n(to.row(first + p, image, y) + real, width - real, 0.f);
}

// Cut at four sigmas, with zeros beyond the edges.
struct Gaussian {
  Index radius;
  std::vector<float> taps;

  explicit Gaussian(float sigma) : radius(std::ceil(4 * sigma) - 1) {
    for (Index k = -radius; k <= radius; ++k)
      taps.push_back(std::exp(-k * k / (2 * sigma * sigma)) / (sigma * 2.50662827f));
  }
  Index room(Index width) const { return width + 2 * radius + kLanes; }

  // Row `y` of one plane, at the start of `to`, which has `room`.
  void blur(const Planes<float>& x, Index channel, Index image, Index y, float* to) const {
    std::fill_n(to, room(x.width), 0.f);
    for (Index column = 0; column < x.width; column += kLanes) {
      Vec sum{};
      for (Index row = std::max<Index>(y - radius, 0); row <= std::min(y + radius, x.height - 1); ++row)
        sum += taps[row - y + radius] * load(x.row(channel, image, row) + column, x.width - column);
      store(to + radius + column, sum);
    }
    for (Index column = 0; column < x.width; column += kLanes) {
      Vec sum{};
      for (Index k = 0; k <= 2 * radius; ++k) sum += taps[k] * load(to + column + k);
      store(to + column, sum);
    }
  }
};

// (own and other at half resolution, both at a quarter, the size in pixels; flat, damping, sigmas...) -> steps, signs
inline void propose_steps(const Call& call) {
  const Planes own_half(call.in(0)), other_half(call.in(1)), own(call.in(2)), other(call.in(3));
  const int32_t* sizes = call.in<int32_t>(4).data;
  float *steps = call.out(0).data, *signs = call.out(1).data;
  const float flat = call.settings[0], damping = call.settings[1];
  const Index proposals = call.out(0).shape[1], width = own.width, area = own.batch * own.height * width;
  const Planes half(scratch(kShared, kProducts * own.batch * own_half.height * own_half.width), kProducts,
                    call.in(0).shape);
  const Planes both(scratch(kSums, 2 * kProducts * area), 2 * kProducts, call.in(2).shape);
  const Gaussian halving(1);
  const std::vector<Gaussian> windows(call.settings.begin() + 2, call.settings.end());

  call.parallel(half.batch * half.height, [&](Index line) {
    const Index image = line / half.height, y = line % half.height;
    multiply_row(own_half, other_half, image, y, real_width(sizes + 2 * image, 2, y, half.width), half, 0);
  });
  call.parallel(own.batch * own.height, [&](Index line) {
    const Index image = line / own.height, y = line % own.height, real = real_width(sizes + 2 * image, 4, y, width);
    multiply_row(own, other, image, y, real, both, kProducts);
    float* blurred = scratch(kOwn, halving.room(half.width));
    for (Index p = 0; p < kProducts; ++p) {
      halving.blur(half, p, image, 2 * y, blurred);
      for (Index x = 0; x < width; ++x) both.row(p, image, y)[x] = x < real ? blurred[2 * x] : 0;
    }
  });
  call.parallel(own.batch * own.height * proposals, [&](Index task) {
    const Index line = task / proposals, proposal = task % proposals, image = line / own.height, y = line % own.height;
    const Gaussian* window = proposal ? &windows[(proposal - 1) / 2] : nullptr;
    const Index length = window ? window->room(width) : width;
    float* sums = scratch(kOwn, kProducts * length);
    for (Index p = 0; p < kProducts; ++p) {
      if (window)
        window->blur(both, (proposal - 1) % 2 * kProducts + p, image, y, sums + p * length);
      else
        std::copy_n(both.row(p, image, y), width, sums + p * length);
    }
    for (Index column = 0; column < width; column += kLanes) {
      const auto sum = LAMBDA(Index p) { return load(sums + p * length + column, width - column); };
      const auto put = LAMBDA(float* to, Index plane, Vec value) {
        store(to + (plane * proposals + proposal) * area + line * width + column, value, width - column);
      };
      const Vec ridge = flat + damping * (sum(0) + sum(2)), xx = sum(0) + ridge, xy = sum(1), yy = sum(2) + ridge;
      const Vec xc = sum(3), yc = sum(4), change = sum(5), alike = sum(6), determinant = xx * yy - xy * xy;
      const Vec u = (yy * xc - xy * yc) / determinant, v = (xx * yc - xy * xc) / determinant, squared = u * u + v * v;
      const Vec left = log(max(change - u * xc - v * yc, Vec{}) + flat), strength = log(determinant / (xx + yy));
      Vec excess = 1 + squared / 4;
      UNROLL for (Index i = 0; i < kLanes; ++i) excess[i] = std::sqrt(excess[i]);
      put(steps, 0, u / excess), put(steps, 1, v / excess);
      put(signs, 0, (left - strength) / 2), put(signs, 1, strength / 2 + 1);
      put(signs, 2, 2 * alike / (max(alike, -alike) + change / 2 + flat)), put(signs, 3, log(squared + 0.01f) / 2);
    }
  });
}
