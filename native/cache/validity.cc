#include "cache/validity.h"

#include "scope/locate.h"
#include "sys/faults.h"
#include "sys/process.h"

namespace fangate {

FileProbe::FileProbe(LaneKind kind, LaneRole role, const Features& features, int fd)
    : state(StateOf(fd)),
      fd(fd),
      handle(kind == LaneKind::kLocal ? Handle::Of(fd) : Handle()),
      key(handle ? handle.Key() : FileId::Hash()(state.id)),
      kind_(kind),
      role_(role),
      features_(features) {}

Writers FileProbe::writers() {
  if (!writers_) {
    const bool can_tell =
        role_ == LaneRole::kGate && kind_ != LaneKind::kRemote && features_.leases;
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
  return kind_ == LaneKind::kLocal && (role_ == LaneRole::kListener || writers() == Writers::kNone);
}

bool FileProbe::StillMatches(const Stamp& stamp) {
  return (state.stamp == stamp || IsInjected(Fault::kIgnoreStamps)) && IsSteady();
}

void LaneCache::Configure(const Rules& rules) {
  max_age_ = rules.cache_max_age;
  verdicts_.SetCapacity(rules.cache_entries);
  verdicts_.GiveWay();
}

const VerdictTable::Entry* LaneCache::Recall(FileProbe& file) {
  const VerdictTable::Entry* entry = verdicts_.Find(file.key, &file.state.id);
  if (!entry) return nullptr;
  if (Clock::now() - entry->scanned < max_age_ && file.StillMatches(entry->stamp)) return entry;
  verdicts_.Erase(file.key, &file.state.id);
  return nullptr;
}

const VerdictTable::Entry* LaneCache::Recall(const ListedFile& file) {
  const VerdictTable::Entry* entry = verdicts_.Find(file.handle.Key(), &file.state.id);
  const bool holds =
      entry && entry->stamp == file.state.stamp && Clock::now() - entry->scanned < max_age_;
  return holds ? entry : nullptr;
}

void LaneCache::Remember(uint64_t key, const FileState& file, const Outcome& outcome,
                         Clock::time_point scanned, bool oversize) {
  // That a file is too large and its hash not listed is as lasting as a verdict, and as dear.
  const bool unlisted = outcome.reason == Reason::kOversize && oversize;
  if (!outcome.selftest && (!IsFallback(outcome.reason) || unlisted))
    verdicts_.Store(key, file, outcome, scanned);
}

void LaneCache::NoteUse(const Rules& rules, const FileProbe& file, pid_t thread) {
  // Of a file that is left to the kernel, we hear of one open after each sweep of the marks.
  const uint32_t uses = file.state.only_root_can_write && rules.marks_files ? 16 : 1;
  if (!file.handle || rules.cache_entries == 0 || hot_.Count(file.key, uses)) return;
  // A sweep would push out the files that are in use.
  if (IsOurThread(thread)) return;
  const Filesystem* filesystem = FindMount(rules, file.state.mount_id).first;
  hot_.Add(file.key, file.handle, filesystem ? filesystem->device : file.state.id.device);
}

}  // namespace fangate
