#include "gate/hearing.h"

#include <cerrno>

namespace fangate {

Hearing::Hearing(const LaneContext& lane, const HandleEvent& event, const Filesystem& filesystem)
    : mask(event.mask),
      pid(event.pid),
      key(event.file.Key()),
      lane_(lane),
      named_(&event),
      filesystem_(&filesystem) {}

Hearing::Hearing(const LaneContext& lane, const Event& event)
    : mask(event.mask), pid(event.thread), lane_(lane), file_(event.file) {
  key = Probe().key;
}

FileProbe& Hearing::Probe() {
  if (probe_) return *probe_;
  if (!file_) {
    Fd place = OpenByHandle(*filesystem_, named_->file);
    stale_ = !place && errno == ESTALE;
    file_ = std::make_shared<OpenFile>(std::move(place));
  }
  return probe_.emplace(lane_.Probe(*file_));
}

const Scope& Hearing::Place(Access access) {
  if (scope_ && scope_->first == access) return scope_->second;
  const Rules& rules = *lane_.rules;
  if (!named_) {
    return scope_
        .emplace(access, ScopeOfFile(rules, lane_.id, file_->get(), Probe().state, access, pid))
        .second;
  }
  // An open through the NFS server may have no name at all.
  return scope_
      .emplace(access, named_->directory ? ScopeOfEntry(rules, *filesystem_, named_->directory,
                                                        named_->name, access)
                                         : ScopeOfUnplaced(*filesystem_, access))
      .second;
}

}  // namespace fangate
