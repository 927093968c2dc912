// Reports files that are created, moved, deleted or given new attributes. No process waits for
// these events, and their queue is the kernel's bounded one.
#pragma once

#include "scope/exemptions.h"
#include "sys/fanotify.h"
#include "sys/recent.h"
#include "threads/worker.h"

namespace fangate {

class TreeWatcher : public Task {
 public:
  TreeWatcher(Outbox& outbox, SharedRules rules);

  void Configure(SharedRules rules) { rules_ = std::move(rules); }

  // As Lane::Mark.
  void Mark(uint32_t request, int path, uint64_t mount_id, TreeInterest interest);

  // As Lane::Drain.
  void Drain(uint32_t request);

  Rest OnIdle() override { return {.sources = {group_.fd()}}; }
  void OnReadable(int) override;

 private:
  struct Arrival {
    std::string name;
    Clock::time_point at;
  };

  // Returns false if the event was lost.
  bool Place(const HandleEvent& event, const Filesystem& filesystem);
  // `names` are those that it had, if its directory could be found.
  void OnDeparture(const HandleEvent& event, const Filesystem& filesystem,
                   std::vector<std::string> names);
  void OnDirectoryMoved(const HandleEvent& event, const Filesystem& filesystem);
  void Trace(const HandleEvent& event, const std::string& path, const Opener& process);

  Outbox& outbox_;
  SharedRules rules_;
  Exemptions exemptions_;
  // By process, the name in a watch that it last took from a directory, or "".
  Recent<pid_t, std::string, 256> vacated_;
  // The directories that were last moved into a watch, by device and handle.
  Recent<std::string, Arrival, 256> arrived_;
  const Group group_;
};

}  // namespace fangate
