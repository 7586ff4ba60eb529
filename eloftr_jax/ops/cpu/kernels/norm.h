// The layer norm of one row, and its gradient.
#pragma once

#include <cmath>

#include "simd.h"

// The mean of a row and the inverse of its deviation.
struct Moments {
  float mean, gain;

  INLINE Moments(const float* values, Index width, float epsilon) {
    Vec sum{}, squares{};
    for_channels(
        width, LAMBDA(Index c, Index count) {
          const Vec value = load(values + c, count);
          sum += value, squares += value * value;
        });
    mean = total(sum) / width;
    gain = 1 / std::sqrt(std::max(total(squares) / width - mean * mean, 0.f) + epsilon);
  }
};

// For one row: writes the gradient before the norm, and adds to those of the scale and of the bias, which follows it.
INLINE void norm_gradient(const float* values, const float* dy, const float* scale, Index width, float epsilon,
                          float* dvalues, float* dscale) {
  const Moments moments(values, width, epsilon);
  const auto normed = LAMBDA(Index c, Index left) { return (load(values + c, left) - moments.mean) * moments.gain; };
  Vec sum{}, along{};
  for_channels(
      width, LAMBDA(Index c, Index left) {
        const Vec gradient = load(dy + c, left), scaled = gradient * load(scale + c, left);
        sum += scaled, along += scaled * normed(c, left);
        store(dscale + c, load(dscale + c, left) + gradient * normed(c, left), left);
        store(dscale + width + c, load(dscale + width + c, left) + gradient, left);
      });
  const float mean = total(sum) / width, mean_along = total(along) / width;
  for_channels(
      width, LAMBDA(Index c, Index left) {
        const Vec scaled = load(dy + c, left) * load(scale + c, left);
        store(dvalues + c, moments.gain * (scaled - mean - normed(c, left) * mean_along), left);
      });
}
