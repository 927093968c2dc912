// The parts of the addon's face to JavaScript. No other folder uses N-API. This one checks and
// converts values, on the JavaScript thread, and leaves the work to the others.
#pragma once

#include <napi.h>

namespace fangate {

// Typed in src/sys/addon.ts.
void ExportSystemCalls(Napi::Object exports);
void ExportReadiness(Napi::Object exports);

// Typed in src/sys/program.ts.
void ExportPrograms(Napi::Object exports);

// Typed in src/sys/open-feed.ts.
void ExportOpenFeed(Napi::Object exports);

// Typed in src/gate/protocol.ts.
void ExportGate(Napi::Object exports);

#ifdef FANGATE_TEST_BUILD
void ExportContract(Napi::Object exports);  // In test/native/contract.cc.
#endif

}  // namespace fangate
