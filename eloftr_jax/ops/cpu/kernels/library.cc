// The kernels as XLA handlers. setup.py compiles this file once for each instruction set.

#include "align.h"
#include "attend.h"
#include "conv.h"
#include "dense_steps.h"
#include "feed_forward.h"
#include "gradients.h"
#include "scores.h"
#include "tokens.h"
#include "window_products.h"
#include "windows.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

static XLA_FFI_Error* handle(void (*kernel)(const Call&), XLA_FFI_CallFrame* frame) {
  static thread_local void (*current)(const Call&);
  static const auto* handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attr<ffi::Span<const float>>("settings")
                                   .To([](ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                                          ffi::Span<const float> settings) {
                                     current({pool, inputs, outputs, settings});
                                     return ffi::Error::Success();
                                   })
                                   .release();
  current = kernel;
  return handler->Call(frame);
}

#define HANDLER(kernel) \
  EXPORT XLA_FFI_Error* eloftr_##kernel(XLA_FFI_CallFrame* frame) { return handle(kernel, frame); }

HANDLER(conv)
HANDLER(kernel_gradient)
HANDLER(upsample)
HANDLER(upsample_transposed)
HANDLER(feed_forward)
HANDLER(feed_forward_gradient)
HANDLER(tokens)
HANDLER(tokens_gradient)
HANDLER(attend)
HANDLER(attend_gradient)
HANDLER(sweep)
HANDLER(match_windows)
HANDLER(window_products)
HANDLER(window_products_gradient)
HANDLER(fit_affine)
HANDLER(align_patches)
HANDLER(propose_steps)

// The widest vectors that this processor has. Only the baseline build is safe to ask.
EXPORT int eloftr_widest_lanes() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return 16;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
  return 4;
}
