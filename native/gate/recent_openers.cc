#include "gate/recent_openers.h"

#include <unistd.h>

#include <thread>

namespace fangate {

using namespace std::chrono_literals;

Opener RecentOpeners::Of(pid_t pid, const Features& features) {
  Opener now = LookUp(pid, features);
  if (!now.exe.empty()) return now;
  std::optional<Entry> before = Recall(pid);
  if (before && !before->last) {
    // Under the name of a program that it ran earlier, it might be taken for excluded.
    if (!AwaitEarlierExecs()) return now;
    before = Recall(pid);
  }
  if (!before || (now.uid >= 0 && now.uid != before->opener.uid)) return now;
  if (!std::exchange(before->last, true)) Remember(pid, *before);
  return before->opener;
}

// Its program is empty if it has gone, or is going.
Opener RecentOpeners::LookUp(pid_t pid, const Features& features) {
  const Clock::time_point seen = Clock::now();
  Opener now = Opener::Of(pid, features);
  const std::optional<Entry> before = Recall(pid);
  const bool same_user = before && (now.uid < 0 || now.uid == before->opener.uid);
  if (same_user && now.exe.empty()) return now;
  if (same_user && now.exe == before->opener.exe) return before->opener;
  now.program = now.Program();
  now.ReadOrigin();
  if (now.uid >= 0) Remember(pid, {now, seen});
  return now;
}

// What was known of the process before then is of another program, and perhaps another user.
void RecentOpeners::OnExec(const Exec& exec, const Features& features) {
  {
    const std::lock_guard lock(lock_);
    Entry* entry = entries_.Find(exec.pid);
    if (entry && entry->seen < exec.time) entry->seen = {};
  }
  LookUp(exec.pid, features);
  handled_until_ = exec.time;
}

// An exec wakes the watcher at once, so one that sleeps with nothing in hand has seen them all.
bool RecentOpeners::AwaitEarlierExecs() const {
  for (const Clock::time_point start = Clock::now(); Clock::now() - start < 10ms;) {
    const pid_t watcher = watcher_;
    if (watcher == 0 || handled_until_.load() > start) return true;
    if (!ThreadState::Of(watcher).runnable && !busy_) return true;
    std::this_thread::sleep_for(20us);
  }
  return false;
}

std::optional<RecentOpeners::Entry> RecentOpeners::Recall(pid_t pid) {
  // Process ids are reused, so what we know of one does not last.
  const Clock::time_point oldest = Clock::now() - 2s;
  const std::lock_guard lock(lock_);
  const Entry* entry = entries_.Find(pid);
  return entry && entry->seen > oldest ? std::optional(*entry) : std::nullopt;
}

void RecentOpeners::Remember(pid_t pid, Entry entry) {
  const std::lock_guard lock(lock_);
  entries_.Set(pid, std::move(entry));
}

ExecWatcher::ExecWatcher(RecentOpeners& openers, const Features& features)
    : openers_(openers), features_(features) {
  Worker::Hurry();
  openers_.watcher_ = gettid();
}

// Another may have taken over already.
ExecWatcher::~ExecWatcher() {
  pid_t self = gettid();
  openers_.watcher_.compare_exchange_strong(self, 0);
}

void ExecWatcher::OnReadable(int) {
  openers_.busy_ = true;
  if (const std::optional<Exec> exec = feed_.Next()) openers_.OnExec(*exec, features_);
  openers_.busy_ = false;
}

}  // namespace fangate
