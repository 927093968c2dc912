// Names the processes behind the listeners' events. Nobody waits for those, and a short program has
// often gone by the time one is read. So each is also looked up as it starts, which takes it longer
// than all its work.
#pragma once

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

  // What was known of the process before then is of another program, and perhaps another user.
  void OnExec(const Exec& exec, const Features& features);

 private:
  struct Entry {
    Opener opener;
    Clock::time_point seen;
  };

  std::optional<Opener> Recall(pid_t pid);
  void Remember(pid_t pid, Entry entry);

  std::mutex lock_;
  Recent<pid_t, Entry, 1024> entries_;
};

// Looks up each process that starts a program.
class ExecWatcher : public Task {
 public:
  ExecWatcher(RecentOpeners& openers, const Features& features)
      : openers_(openers), features_(features) {
    Worker::Hurry();
  }

  Rest OnIdle() override { return {.sources = {feed_.fd()}}; }
  void OnReadable(int) override {
    if (const std::optional<Exec> exec = feed_.Next()) openers_.OnExec(*exec, features_);
  }

 private:
  RecentOpeners& openers_;
  const Features features_;
  const ExecFeed feed_;
};

}  // namespace fangate
