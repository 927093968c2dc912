#include "binding/exports.h"

namespace {

Napi::Object Init(Napi::Env, Napi::Object exports) {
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
