#include <malloc.h>

#include "binding/exports.h"

namespace {

// Unless they are set, glibc raises these limits to the largest block that was ever freed, and each
// thread's arena then keeps that much: some 10 MiB in all under load.
void KeepMallocLean() {
#ifdef __GLIBC__
  constexpr int kDefaultBytes = 128 * 1024;
  mallopt(M_MMAP_THRESHOLD, kDefaultBytes);
  mallopt(M_TRIM_THRESHOLD, kDefaultBytes);
#endif
}

Napi::Object Init(Napi::Env, Napi::Object exports) {
  KeepMallocLean();
  fangate::ExportSystemCalls(exports);
  fangate::ExportReadiness(exports);
  fangate::ExportPrograms(exports);
  fangate::ExportGate(exports);
#ifdef FANGATE_TEST_BUILD
  fangate::ExportContract(exports);
#endif
  return exports;
}

}  // namespace

NODE_API_MODULE(fangate, Init)
