// A gate thread: one fanotify group, and all that it takes to answer its events.
//
// Reading an event opens its file, which waits for the server on FUSE or NFS, and raises further
// events on an overlay. So each such filesystem has a lane to itself, and all others share lane 0.
// A lane never waits for JavaScript, a scan, the log or another lane.
#pragma once

#include <deque>

#include "gate/flood_control.h"
#include "gate/triage.h"
#include "threads/worker.h"

namespace fangate {

// The public methods are commands from TypeScript. A descriptor among their arguments is a number
// in the JavaScript thread's table, kept open until the reply to `request`.
class Lane : public Task {
 public:
  Lane(LaneContext context, int unmount_tracker);

  void Configure(SharedRules rules);
  void Resolve(uint64_t scan, const Outcome& outcome) { scans_.Resolve(scan, outcome); }

  // Sets the events reported for the filesystem of `path`. No events removes the mark.
  void Mark(uint32_t request, int path, uint64_t mount_id, Set<Access> events);

  // Drops the verdicts of one device, or with no device all of them.
  void Forget(uint32_t request, std::optional<uint64_t> device, FlushCause cause);

  void Inspect(uint32_t request, int file, const Opener& writer);
  void Recall(uint32_t request, int file);
  void ListMarks(uint32_t request);
  void Ping(uint32_t request) { context_.outbox.Send(DoneReply{request}); }

  // Removes the marks and answers whoever waits.
  void Stop(uint32_t request);

  int fd() const override { return group_->fd(); }
  void OnReadable() override;
  std::optional<Clock::time_point> OnIdle() override;

 private:
  struct HeldBack {
    Event event;
    uint64_t until_handled;
  };

  void Handle(Event& event, size_t rest_of_batch);
  void Overflow();
  void ForgetAll(FlushCause cause);
  Fd Borrow(int file) const;

  LaneContext context_;
  const std::shared_ptr<const Group> group_;  // Declared before all that holds events.
  const Group unmount_tracker_;
  LaneCache cache_{context_.kind, context_.rules, group_, context_.outbox, context_.counters};
  Responder responder_{context_};
  Scans scans_{context_, cache_, responder_};
  Triage triage_{context_, cache_, scans_, responder_};
  FloodControl flood_{context_, *group_};
  std::vector<Event> batch_;
  std::deque<HeldBack> held_back_;
  uint64_t handled_ = 0;
};

}  // namespace fangate
