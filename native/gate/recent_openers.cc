#include "gate/recent_openers.h"

namespace fangate {

Opener RecentOpeners::Of(pid_t pid, const Features& features) {
  Opener now = Opener::Of(pid, features);
  const std::optional<Opener> before = Recall(pid);
  const bool same_user = before && (now.uid < 0 || now.uid == before->uid);
  if (same_user && (now.exe.empty() || now.exe == before->exe)) return *before;
  now.program = now.Program();
  now.ReadOrigin();
  if (now.uid >= 0) Remember(pid, now);
  return now;
}

std::optional<Opener> RecentOpeners::Recall(pid_t pid) {
  // Process ids are reused, so what we know of one does not last.
  const Clock::time_point oldest = Clock::now() - std::chrono::seconds(2);
  const std::lock_guard lock(lock_);
  const Entry* entry = entries_.Find(pid);
  return entry && entry->seen > oldest ? std::optional(entry->opener) : std::nullopt;
}

void RecentOpeners::Remember(pid_t pid, const Opener& opener) {
  const std::lock_guard lock(lock_);
  entries_.Set(pid, {opener, Clock::now()});
}

}  // namespace fangate
