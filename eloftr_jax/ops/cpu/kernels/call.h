// What a kernel gets from XLA: arrays, settings and threads. Tasks never share an output, and their bounds follow from
// the shapes alone, so no result depends on the number of threads.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <functional>
#include <memory>
#include <thread>
#include <vector>

#include "simd.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

template <typename T>
struct Array {
  T* data;
  ffi::Span<const int64_t> shape;
};

// Fresh memory costs a fault for each page, which takes longer than filling it.
inline void ask_for_large_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kLarge = 2 << 20;
  const uintptr_t start = (uintptr_t(data) + kLarge - 1) & -kLarge, end = (uintptr_t(data) + bytes) & -kLarge;
  if (start < end) madvise(reinterpret_cast<void*>(start), end - start, MADV_HUGEPAGE);
#endif
}

// Memory that a thread keeps between calls, for the same reason: two areas for all tasks of a call, and one for each.
enum Area { kShared, kSums, kOwn };

inline float* scratch(Area area, Index floats) {
  thread_local std::vector<Vec> areas[3];
  const size_t wanted = ceil_div(floats, kLanes);
#ifdef __SANITIZE_ADDRESS__
  areas[area] = std::vector<Vec>(wanted);  // Slack would hide an overrun.
#endif
  if (areas[area].size() < wanted) {
    areas[area] = std::vector<Vec>();
    areas[area].reserve(wanted);
    ask_for_large_pages(areas[area].data(), wanted * sizeof(Vec));
    areas[area].resize(wanted);
  }
  return reinterpret_cast<float*>(areas[area].data());
}

struct Call {
  ffi::ThreadPool& pool;
  ffi::RemainingArgs inputs;
  ffi::RemainingRets outputs;
  ffi::Span<const float> settings;

  template <typename T = float>
  Array<const T> in(size_t index) const {
    const ffi::AnyBuffer buffer = inputs.get<ffi::AnyBuffer>(index).value();
    return {static_cast<const T*>(buffer.untyped_data()), buffer.dimensions()};
  }

  template <typename T = float>
  Array<T> out(size_t index) const {
    const ffi::AnyBuffer buffer = *outputs.get<ffi::AnyBuffer>(index).value();
    ask_for_large_pages(buffer.untyped_data(), buffer.size_bytes());
    return {static_cast<T*>(buffer.untyped_data()), buffer.dimensions()};
  }

  // The caller works too, and waits only for tasks under way, so a busy pool cannot stall it.
  // Inlined, it would give the caller a copy of the task whose multiply-adds are fused otherwise than the pool's.
  __attribute__((noinline)) void parallel(Index tasks, const std::function<void(Index)>& task) const {
    struct Progress {
      std::atomic<Index> started{0}, done{0};
    };
    const auto progress = std::make_shared<Progress>();
    const auto work = [progress, tasks, &task] {
      for (Index index; (index = progress->started++) < tasks; ++progress->done) task(index);
    };
    for (Index i = 1; i < std::min(pool.num_threads(), tasks); ++i) pool.Schedule([work] { work(); });
    work();
    while (progress->done < tasks) std::this_thread::yield();
  }
};
