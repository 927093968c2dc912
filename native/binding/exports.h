// The parts of the addon's face to JavaScript. All of binding/ runs on the JavaScript thread, and
// no other folder uses N-API. It checks and converts values, and leaves the work to the others.
#pragma once

#include <napi.h>

namespace fangate {

// Typed in src/sys/addon.ts.
void ExportSystemCalls(Napi::Object exports);
void ExportReadiness(Napi::Object exports);

// Typed in src/gate/protocol.ts.
void ExportGate(Napi::Object exports);

#ifdef FANGATE_TEST_BUILD
void ExportContract(Napi::Object exports);  // In test/native/contract.cc.
#endif

}  // namespace fangate
