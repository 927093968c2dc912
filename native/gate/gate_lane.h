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
  // What Park sends to parking.h: a byte each, with a descriptor for all but the last.
  enum Part : char { kLedger = 'l', kExpress = 'e', kGate = 'g', kFarewell = 'f' };

  GateLane(const LaneContext& context, int unmount_tracker);
  GateLane(const LaneContext& context, int unmount_tracker, MarkGroups groups)
      : Lane(context, unmount_tracker, std::move(groups)) {}

  // Commands, as in Lane. This one has the guard at the other end of `socket` hold the groups too.
  void Park(uint32_t request, int socket);

  // Fails with EBUSY while an opener in a guarded watch has no answer.
  void CheckDrained(uint32_t request);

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
  void ReadWhatIsQueued();
  void RetryHeldBack();
  void GuardAwaitedFiles();
  void MeasureQueue(const Group& group);

  const Group& gate() const { return *groups_.silenced.front(); }

  Closes closes_{context_};
  Triage triage_{context_, cache_, marks_, scans_, responder_, rechecks_, reopens_};
  std::vector<Event> batch_;
  std::deque<Event> held_back_;  // Until it can be told whether they open for writing alone.
  Fd guard_;                     // Its end tells the guard of ours.
  Clock::time_point next_retry_;
  Clock::time_point next_measurement_;
  bool crowded_ = false;
  bool express_in_use_ = false;
};

}  // namespace fangate
