#include "gate/recent_openers.h"

namespace fangate {

Opener RecentOpeners::Of(pid_t pid, const Features& features) {
  Opener now = Opener::Of(pid, features);
  const std::optional<Opener> before = Recall(pid);
  const bool same_user = before && (now.uid < 0 || now.uid == before->uid);
  if (same_user && (now.exe.empty() || now.exe == before->exe)) return *before;
  now.ReadOrigin();
  if (now.uid >= 0) Remember(pid, now);
  return now;
}

std::optional<Opener> RecentOpeners::Recall(pid_t pid) {
  // Process ids are reused, so what we know of one does not last.
  const Clock::time_point oldest = Clock::now() - std::chrono::seconds(2);
  const std::lock_guard lock(lock_);
  for (const auto* entries : {&newer_, &older_}) {
    const auto found = entries->find(pid);
    if (found != entries->end() && found->second.seen > oldest) return found->second.opener;
  }
  return std::nullopt;
}

void RecentOpeners::Remember(pid_t pid, const Opener& opener) {
  constexpr size_t kMaxEntries = 1024;
  const std::lock_guard lock(lock_);
  if (newer_.size() >= kMaxEntries) older_ = std::exchange(newer_, {});
  newer_[pid] = {opener, Clock::now()};
}

}  // namespace fangate
