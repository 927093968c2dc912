// What the parts of one lane have in common. It belongs to the lane's thread.
#pragma once

#include "protocol/outbox.h"
#include "protocol/words.h"
#include "scope/rules.h"
#include "sys/file.h"
#include "threads/closer.h"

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
  const std::shared_ptr<const Closer::Sender> closer;
  SharedRules rules;

  // Sees to it that a close which may be slow is not made on this thread.
  void PlanClose(OpenFile& file, const FileState& state) const {
    constexpr uint64_t kSlowToFreeBytes = uint64_t{16} << 20U;
    if (kind == LaneKind::kRemote) return;
    if (state.links == 0 || (kind == LaneKind::kLocal && !rules->Covers(state.id.device))) {
      file.CloseThrough(closer, OpenFile::When::kAlways);
    } else if (state.stamp.size >= kSlowToFreeBytes) {
      file.CloseThrough(closer, OpenFile::When::kIfDeletedByThen);
    }
  }
};

}  // namespace fangate
