// Names the processes behind the listeners' events. Nobody waits for those, and a short program has
// often gone by the time one is read. So each is also looked up as it starts, which takes it longer
// than all its work.
#pragma once

#include <atomic>
#include <mutex>

#include "sys/exec_feed.h"
#include "sys/process.h"
#include "sys/recent.h"
#include "threads/worker.h"

namespace fangate {

// Any thread but a gate may use it.
class RecentOpeners {
 public:
  // What can be told of the process now, or else what could a moment ago.
  Opener Of(pid_t pid, const Features& features);

 private:
  friend class ExecWatcher;

  struct Entry {
    Opener opener;
    Clock::time_point seen;
    bool last = false;  // It has gone, and started no other program.
  };

  Opener LookUp(pid_t pid, const Features& features);
  void OnExec(const Exec& exec, const Features& features);
  bool AwaitEarlierExecs() const;
  std::optional<Entry> Recall(pid_t pid);
  void Remember(pid_t pid, Entry entry);

  std::mutex lock_;
  Recent<pid_t, Entry, 1024> entries_;

  // The watcher's thread, whether it has an exec in hand, and the time of the last that it had.
  std::atomic<pid_t> watcher_ = 0;
  std::atomic<bool> busy_ = false;
  std::atomic<Clock::time_point> handled_until_;
};

// Looks up each process that starts a program.
class ExecWatcher : public Task {
 public:
  ExecWatcher(RecentOpeners& openers, const Features& features);
  ~ExecWatcher() override;

  Rest OnIdle() override { return {.sources = {feed_.fd()}}; }
  void OnReadable(int) override;

 private:
  RecentOpeners& openers_;
  const Features features_;
  const ExecFeed feed_;
};

}  // namespace fangate
