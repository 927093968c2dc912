#include <malloc.h>

#include "binding/exports.h"

namespace {

// Unless they are set, glibc raises these limits with the largest mapped block that it has freed,
// and each thread's arena then keeps more: some 10 MiB in all under load. The first is above the
// size of a file's chunks (src/scan/borrowed-file.ts): mapping each doubles the cost of streaming.
void KeepMallocLean() {
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, 512 * 1024);
  mallopt(M_TRIM_THRESHOLD, 128 * 1024);
#endif
}

Napi::Object Init(Napi::Env, Napi::Object exports) {
  KeepMallocLean();
  fangate::ExportSystemCalls(exports);
  fangate::ExportReadiness(exports);
  fangate::ExportPrograms(exports);
  fangate::ExportOpenFeed(exports);
  fangate::ExportGate(exports);
#ifdef FANGATE_TEST_BUILD
  fangate::ExportContract(exports);
#endif
  return exports;
}

}  // namespace

NODE_API_MODULE(fangate, Init)
