// What the parts of one lane have in common. It belongs to the lane's thread.
#pragma once

#include "cache/validity.h"
#include "protocol/outbox.h"
#include "scope/rules.h"
#include "sys/fanotify.h"

namespace fangate {

struct LaneContext {
  const uint32_t id;  // 0 is the local gate.
  const LaneKind kind;
  const LaneRole role;
  Outbox& outbox;
  Counters& counters;
  const std::shared_ptr<const FileSink> closer;
  SharedRules rules;
  std::shared_ptr<Ledger> ledger{};  // A gate's, once a guard holds its groups.

  FileProbe Probe(OpenFile& file) const {
    FileProbe probe(kind, role, rules->features, file.get());
    PlanClose(file, probe.state);
    return probe;
  }

  void NoteFate(const Event& event, Ledger::Fate fate) const {
    if (ledger) ledger->Note({event.file->get(), event.thread, fate});
  }

  // For an event that is left waiting.
  void NoteFate(const Event& event, const Treatment& treatment) const {
    NoteFate(event, treatment.IsGuarded() ? Ledger::Fate::kDeny : Ledger::Fate::kAllow);
  }

  // With which a group says whose open the kernel could not repeat for us.
  unsigned ErrorFlag() const { return rules->features.open_errors ? FAN_REPORT_FD_ERROR : 0; }

  // Sees to it that a close which may be slow is not made on this thread.
  void PlanClose(OpenFile& file, const FileState& state) const {
    constexpr uint64_t kSlowToFreeBytes = uint64_t{16} << 20U;
    if (kind == LaneKind::kRemote || !file) return;
    if (state.links == 0 || (kind == LaneKind::kLocal && !rules->Covers(state.id.device))) {
      file.CloseThrough(closer, OpenFile::When::kAlways);
    } else if (state.stamp.size >= kSlowToFreeBytes) {
      file.CloseThrough(closer, OpenFile::When::kIfDeletedByThen);
    }
  }
};

}  // namespace fangate
