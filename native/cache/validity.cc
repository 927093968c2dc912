#include "cache/validity.h"

#include "sys/faults.h"

namespace fangate {

Writers FileProbe::writers() {
  if (!writers_) {
    const bool can_tell = kind_ != LaneKind::kRemote && features_.leases;
    writers_ = can_tell ? ProbeWriters(fd) : Writers::kUnknown;
  }
  return *writers_;
}

bool FileProbe::IsSteady() {
  if (kind_ == LaneKind::kRemote || !state.known) return false;
  if (ChangedThisTick(state.stamp, features_.fine_timestamps)) return false;
  if (IsInjected(Fault::kIgnoreWriters)) return true;
  if (state.only_root_can_write) return writers() != Writers::kSome;
  // On an overlay a mapping outlives every trace of its writer.
  return kind_ == LaneKind::kLocal && writers() == Writers::kNone;
}

bool FileProbe::StillMatches(const Stamp& stamp) {
  return (state.stamp == stamp || IsInjected(Fault::kIgnoreStamps)) && IsSteady();
}

LaneCache::LaneCache(LaneKind kind, const SharedRules& rules,
                     const std::shared_ptr<const Group>& gate, Outbox& outbox, Counters& counters)
    : kind_(kind), outbox_(outbox), verdicts_(counters.cache_entries) {
  const Features& features = rules->features;
  if (kind == LaneKind::kLocal && features.evictable_marks && features.directory_events &&
      features.leases) {
    ignore_marks_.emplace(gate, outbox.socket(), counters);
  }
  Configure(rules);
}

void LaneCache::Configure(const SharedRules& rules) {
  max_age_ = rules->cache_max_age;
  verdicts_.SetCapacity(kind_ == LaneKind::kLocal ? rules->local_cache_entries
                                                  : rules->overlay_cache_entries);
  if (ignore_marks_) ignore_marks_->Configure(rules);
}

const VerdictTable::Entry* LaneCache::Recall(FileProbe& file) {
  const VerdictTable::Entry* entry = verdicts_.Find(file.state.id);
  if (!entry) return nullptr;
  if (Clock::now() - entry->scanned < max_age_ && file.StillMatches(entry->stamp)) {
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
    then(outbox_);
  }
}

}  // namespace fangate
