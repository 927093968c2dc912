#include "cache/validity.h"

namespace fangate {

Writers FileProbe::writers() {
  if (!writers_) {
    const bool can_tell = lane_.kind != LaneKind::kRemote && lane_.rules->features.leases;
    writers_ = can_tell ? ProbeWriters(fd) : Writers::kUnknown;
  }
  return *writers_;
}

bool FileProbe::IsSteady() {
  if (lane_.kind == LaneKind::kRemote || !state.known) return false;
  if (ChangedThisTick(state.stamp, lane_.rules->features.fine_timestamps)) return false;
  if (lane_.rules->ignore_writers) return true;
  if (state.only_root_can_write) return writers() != Writers::kSome;
  // On an overlay a mapping outlives every trace of its writer.
  return lane_.kind == LaneKind::kLocal && writers() == Writers::kNone;
}

bool FileProbe::StillMatches(const Stamp& stamp) {
  return (state.stamp == stamp || lane_.rules->ignore_stamps) && IsSteady();
}

LaneCache::LaneCache(const LaneContext& lane, const std::shared_ptr<const Group>& gate)
    : lane_(lane), verdicts_(lane.counters.cache_entries) {
  const Features& features = lane.rules->features;
  if (lane.kind == LaneKind::kLocal && features.evictable_marks && features.directory_events &&
      features.leases) {
    ignore_marks_.emplace(gate, lane.outbox.socket(), lane.counters);
  }
  Configure();
}

void LaneCache::Configure() {
  const Rules& rules = *lane_.rules;
  verdicts_.SetCapacity(lane_.kind == LaneKind::kLocal ? rules.local_cache_entries
                                                       : rules.overlay_cache_entries);
  if (ignore_marks_) ignore_marks_->Configure(lane_.rules);
}

const VerdictTable::Entry* LaneCache::Recall(FileProbe& file) {
  const VerdictTable::Entry* entry = verdicts_.Find(file.state.id);
  if (!entry) return nullptr;
  if (Clock::now() - entry->scanned < lane_.rules->cache_max_age &&
      file.StillMatches(entry->stamp)) {
    return entry;
  }
  verdicts_.Erase(file.state.id);
  return nullptr;
}

void LaneCache::Remember(const FileState& file, const Outcome& outcome, Clock::time_point scanned) {
  if (!IsFallback(outcome.reason)) verdicts_.Store(file, outcome, scanned);
}

void LaneCache::LeaveToKernel(int fd, const FileState& file, Clock::time_point scanned) {
  if (ignore_marks_) ignore_marks_->Add(fd, file, scanned);
}

void LaneCache::ClearIgnoreMarks(std::function<void(Outbox&)> then) {
  if (ignore_marks_) {
    ignore_marks_->Clear(std::move(then));
  } else {
    then(lane_.outbox);
  }
}

}  // namespace fangate
