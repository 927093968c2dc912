// Reads the objects that TypeScript gives the gate. src/gate/protocol.ts has their types.
#pragma once

#include "binding/convert.h"
#include "gate/decision.h"
#include "gate/lane.h"

namespace fangate {

constexpr std::array<std::pair<const char*, bool Features::*>, 9> kFeatures = {{
    {"evictable_marks", &Features::evictable_marks},
    {"directory_events", &Features::directory_events},
    {"leases", &Features::leases},
    {"open_flags", &Features::open_flags},
    {"fine_timestamps", &Features::fine_timestamps},
    {"process_info", &Features::process_info},
    {"directory_marks", &Features::directory_marks},
    {"open_errors", &Features::open_errors},
    {"exec_events", &Features::exec_events},
}};

uint64_t ToDevice(const Input& input);  // From MAJOR:MINOR.
Outcome ToResolution(const Input& input);
Mount ToMount(const Input& input);
Use ToUse(const Input& input);
ListedFile ToListedFile(const Input& input);
SupposedOpen ToSupposedOpen(const Input& input);

// Fills in only what Predict reads.
Rules ToDecisionRules(const Input& input);

SharedRules ToRules(const Input& input);

}  // namespace fangate
