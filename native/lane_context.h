// What the parts of one lane have in common. It belongs to the lane's thread.
#pragma once

#include "closer.h"
#include "decision.h"
#include "outbox.h"
#include "rules.h"

namespace fangate {

enum class LaneKind {
  kLocal,    // Every write passes through this kernel, on this filesystem.
  kOverlay,  // A layer can change underneath.
  kRemote,   // FUSE or a network filesystem: a server can change or misreport anything.
};
constexpr std::array<std::string_view, 3> kLaneKindNames = {"local", "overlay", "remote"};

struct LaneContext {
  const uint32_t id;  // 0 is the local lane.
  const LaneKind kind;
  Outbox& outbox;
  Counters& counters;
  const std::shared_ptr<const Closer::Chute> chute;
  SharedRules rules;
};

}  // namespace fangate
