#include "gate/recent_openers.h"

namespace fangate {

Opener RecentOpeners::Of(pid_t pid, const Features& features) {
  const Clock::time_point seen = Clock::now();
  Opener now = Opener::Of(pid, features);
  const std::optional<Opener> before = Recall(pid);
  const bool same_user = before && (now.uid < 0 || now.uid == before->uid);
  if (same_user && (now.exe.empty() || now.exe == before->exe)) return *before;
  now.program = now.Program();
  now.ReadOrigin();
  if (now.uid >= 0) Remember(pid, {now, seen});
  return now;
}

void RecentOpeners::OnExec(const Exec& exec, const Features& features) {
  {
    const std::lock_guard lock(lock_);
    Entry* entry = entries_.Find(exec.pid);
    if (entry && entry->seen < exec.time) entry->seen = {};
  }
  Of(exec.pid, features);
}

std::optional<Opener> RecentOpeners::Recall(pid_t pid) {
  // Process ids are reused, so what we know of one does not last.
  const Clock::time_point oldest = Clock::now() - std::chrono::seconds(2);
  const std::lock_guard lock(lock_);
  const Entry* entry = entries_.Find(pid);
  return entry && entry->seen > oldest ? std::optional(entry->opener) : std::nullopt;
}

void RecentOpeners::Remember(pid_t pid, Entry entry) {
  const std::lock_guard lock(lock_);
  entries_.Set(pid, std::move(entry));
}

}  // namespace fangate
