#include "gate/heard_opens.h"

#include "threads/poller.h"

namespace fangate {

void HeardOpens::Add(pid_t pid, HeardOpen open) {
  constexpr size_t kMaxEntries = 4096;
  constexpr std::chrono::milliseconds kPatience(100);
  const Name name{open.key, pid};
  if (auto earlier = entries_.extract(name)) {
    then_(earlier.mapped().open, earlier.mapped().written ? Ending::kWritten : Ending::kUnknown);
  }
  while (by_age_.size() >= kMaxEntries) EndOldest();
  const Clock::time_point expires = Clock::now() + kPatience;
  entries_[name] = {std::move(open), expires};
  by_age_.emplace_back(expires, name);
}

bool HeardOpens::OnClose(uint64_t key, pid_t pid, Ending ending) {
  const auto found = entries_.find({key, pid});
  if (found == entries_.end()) return false;
  // The kernel merges a process's events for a file, so a writer may still turn out to read it too.
  if (ending == Ending::kWritten) {
    found->second.written = true;
  } else {
    then_(entries_.extract(found).mapped().open, ending);
  }
  return true;
}

Clock::time_point HeardOpens::Expire() {
  while (!by_age_.empty() && (entries_.empty() || by_age_.front().first <= Clock::now()))
    EndOldest();
  return by_age_.empty() ? kNever : by_age_.front().first;
}

void HeardOpens::EndAll() {
  while (!by_age_.empty()) EndOldest();
}

void HeardOpens::EndOldest() {
  const auto [expires, name] = by_age_.front();
  by_age_.pop_front();
  const auto found = entries_.find(name);
  if (found == entries_.end() || found->second.expires != expires) return;
  auto ended = entries_.extract(found);
  then_(ended.mapped().open, ended.mapped().written ? Ending::kWritten : Ending::kUnknown);
}

}  // namespace fangate
