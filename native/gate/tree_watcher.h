// Reports files that are created, moved, deleted or given new attributes. No process waits for
// these events, and their queue is the kernel's bounded one.
#pragma once

#include "gate/departures.h"
#include "scope/exemptions.h"
#include "sys/fanotify.h"
#include "threads/worker.h"

namespace fangate {

class TreeWatcher : public Task {
 public:
  TreeWatcher(Outbox& outbox, SharedRules rules);

  void Configure(SharedRules rules) { rules_ = std::move(rules); }

  void SetWalksOwed(bool owed) { departures_.SetWalksOwed(owed); }

  // As Lane::Mark.
  void Mark(uint32_t request, int path, uint64_t mount_id, TreeInterest interest);

  // As Lane::Drain.
  void Drain(uint32_t request);

  Rest OnIdle() override { return {.sources = {group_.fd()}}; }
  void OnReadable(int) override;

 private:
  // Returns false if the event was lost.
  bool Place(const HandleEvent& event, const Filesystem& filesystem);
  void SendDepartures();
  void Trace(const HandleEvent& event, const std::string& path, const Opener& process);

  Outbox& outbox_;
  SharedRules rules_;
  Exemptions exemptions_;
  Departures departures_{exemptions_};
  // The events to read before the held departures are ripe, and how often some have been.
  size_t look_ahead_ = 0;
  uint64_t rounds_ = 0;
  const Group group_;
};

}  // namespace fangate
