// Vectors in the compilers' own extension, which serves every instruction set.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#if defined(__AVX2__) || defined(__AVX512F__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define LAMBDA(...) [&](__VA_ARGS__) __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

using Index = int64_t;

constexpr Index kLanes = ELOFTR_LANES;
using Vec = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));

// Finite, so that a difference of two is not NaN.
constexpr float kLowest = -1e30f;

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

INLINE Vec splat(float x) { return x - Vec{}; }
INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }

// `left` values remain in the row. Lanes past them read as zero, and are not written.
INLINE Vec load(const float* from, Index left = kLanes) {
  if (__builtin_expect(left >= kLanes, 1)) {
    Vec whole;
    std::memcpy(&whole, from, sizeof whole);
    return whole;
  }
#if defined(__AVX512F__) && ELOFTR_LANES == 16
  return _mm512_maskz_loadu_ps((1u << std::max<Index>(left, 0)) - 1, from);
#elif defined(__AVX2__) && ELOFTR_LANES == 8
  return _mm256_maskload_ps(from, __m256i(Ints{0, 1, 2, 3, 4, 5, 6, 7} < int32_t(left)));
#else
  Vec part{};
  for (Index i = 0; i < left; ++i) part[i] = from[i];
  return part;
#endif
}

INLINE void store(float* to, Vec value, Index left = kLanes) {
  if (__builtin_expect(left >= kLanes, 1)) {
    std::memcpy(to, &value, sizeof value);
    return;
  }
  const Vec part = value;
  for (Index i = 0; i < left; ++i) to[i] = part[i];
}

// A store to an aligned address that passes the caches by. Taking back a line that other cores hold is far slower.
INLINE void stream(float* to, Vec value) {
#if defined(__AVX512F__) && ELOFTR_LANES == 16
  _mm512_stream_ps(to, value);
#elif defined(__AVX2__) && ELOFTR_LANES == 8
  _mm256_stream_ps(to, value);
#else
  store(to, value);
#endif
}

// Before another thread may read what was streamed.
INLINE void end_streaming() {
#if defined(__AVX2__) || defined(__AVX512F__)
  _mm_sfence();
#endif
}

// visit(first, count) for each vector of channels. All but the last are known to be whole, which saves their tests.
template <typename Visit>
INLINE void for_channels(Index channels, Visit visit) {
  Index c = 0;
  for (; c + kLanes <= channels; c += kLanes) visit(c, kLanes);
  if (c < channels) visit(c, channels - c);
}

INLINE void add(float weight, const float* from, Index count, float* to) {
  for (Index i = 0; i < count; ++i) to[i] += weight * from[i];
}

INLINE void scaled(float weight, const float* from, Index count, float* to) {
  for (Index i = 0; i < count; ++i) to[i] = weight * from[i];
}

// Reductions go four lanes at a time, which shortens their chain of dependent steps.
using Four = float __attribute__((vector_size(16)));
INLINE Four four(Vec x, Index first) { return Four{x[first], x[first + 1], x[first + 2], x[first + 3]}; }

INLINE float total(Vec x) {
  Four sum = four(x, 0);
  UNROLL for (Index i = 4; i < kLanes; i += 4) sum += four(x, i);
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

INLINE float dot(const float* a, const float* b, Index count) {
  Vec sum{};
  for (Index c = 0; c < count; c += kLanes) sum += load(a + c, count - c) * load(b + c, count - c);
  return total(sum);
}

INLINE float largest(Vec x) {
  Four most = four(x, 0);
  UNROLL for (Index i = 4; i < kLanes; i += 4) most = four(x, i) > most ? four(x, i) : most;
  return std::max(std::max(most[0], most[2]), std::max(most[1], most[3]));
}

// NaN stays NaN, so that a diverged training step is still noticed.
INLINE Vec leaky_relu(Vec x, float slope) { return x < 0 ? x * slope : x; }

// For x <= 0, as 2^n e^r with |r| <= ln(2) / 2. The floor keeps products of results clear of slow denormals.
INLINE Vec exp(Vec x) {
  constexpr float kRounder = 12582912;  // Adding it leaves the nearest integer in the low bits.
  x = max(splat(-40), x);
  const Vec shifted = x * 1.44269504f + kRounder, n = shifted - kRounder;
  const Vec r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  Vec series = r * (1.f / 720) + 1.f / 120;
  UNROLL for (float term : {1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
  return series * (Vec)((((Ints)shifted + 127) & 0xFF) << 23);
}

// For normal x > 0, as n ln(2) + 2 atanh((m - 1) / (m + 1)) with m within a factor sqrt(2) of 1. NaN stays NaN.
INLINE Vec log(Vec x) {
  const Ints n = (((Ints)x & INT32_MAX) - 0x3F3504F3) >> 23;
  const Vec m = (Vec)((Ints)x - n * (1 << 23)), s = (m - 1) / (m + 1);
  Vec series = s * s * (2.f / 9) + 2.f / 7;
  UNROLL for (float term : {2.f / 5, 2.f / 3, 2.f}) series = series * (s * s) + term;
  return x > 0 ? __builtin_convertvector(n, Vec) * 0.693147181f + series * s : x;
}
