// In the guard: holds the groups of one of the daemon's gates, so that the kernel does not let
// their openers go when the daemon dies. It then answers in that gate's place, until the guard's
// own marks are on and it is told to let go. It needs nothing from JavaScript for that.
#pragma once

#include "gate/gate_lane.h"

namespace fangate {

class Parking : public Task {
 public:
  // `socket`, in the JavaScript thread's table, leads to GateLane::Park.
  Parking(LaneContext context, int unmount_tracker, int socket);

  void Configure(const SharedRules& rules);

  // Call only once the daemon has gone. Denies whoever still waits in a guarded watch: they have
  // passed the place where the guard could hold them for the next daemon. No sooner, or one who
  // tries again at once would be denied twice.
  void LetGo(uint32_t request);

  Rest OnIdle() override;
  void OnReadable(int source) override;

 private:
  // An open that the daemon had read. Its number stays taken, or an event read here could get it.
  struct Denial {
    int number;
    Request request;
    Fd placeholder;
  };

  void ReceiveParts();
  void TakeOver();
  void JudgeWhatWasRead();
  bool AnswerByNumber(int number, bool allow) const;
  void Deny(const Denial& denial);
  std::optional<Request> RequestToDeny(const Ledger::Entry& entry, Clock::duration patience);

  LaneContext context_;
  const int unmount_tracker_;
  Fd socket_;
  Fd ledger_;
  SharedGroup gate_;
  SharedGroup express_;
  Exemptions exemptions_;
  std::vector<Denial> denials_;
  std::optional<GateLane> lane_;
  bool let_go_ = false;
};

}  // namespace fangate
