// The lane that holds opens until it has answered them. It reads the kernel's queues, keeps what
// it can out of them, and leaves each event to triage.h.
#pragma once

#include <deque>

#include "gate/closes.h"
#include "gate/lane.h"
#include "gate/triage.h"

namespace fangate {

class GateLane : public Lane {
 public:
  GateLane(const LaneContext& context, int unmount_tracker);

  void OnReadable(int source) override;
  Rest OnIdle() override;

 private:
  bool MarkFilesystem(Set<Access> events, int top) override;
  std::vector<SharedGroup> FilesystemGroups() const override;
  void ReadCloses() override;
  void Finish() override;

  // Returns whether there may be more.
  bool HandleBatch(bool express);
  bool MayReadOn(size_t batches) const;

  // Returns false, having left the event alone, if it is to be tried again.
  bool Handle(Event& event, bool may_hold_back);
  void HandleExpress(Event& event);
  void RetryHeldBack();
  void GuardAwaitedFiles();
  void MeasureQueue(const Group& group);

  const Group& gate() const { return *groups_.silenced.front(); }

  Closes closes_{context_};
  Triage triage_{context_, marks_, scans_, responder_};
  std::vector<Event> batch_;
  std::deque<Event> held_back_;  // Until it can be told whether they open for writing alone.
  Clock::time_point next_retry_;
  Clock::time_point next_measurement_;
  bool crowded_ = false;
  bool express_in_use_ = false;
};

}  // namespace fangate
