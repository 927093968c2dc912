// Tells a gate which files have lost a writer. Nobody waits for these events, so they have a queue
// of their own, and a bounded one. Where the filesystem allows, they name the file by handle and so
// do not open it: that would break another process's lease, and keep the filesystem busy.
#pragma once

#include "gate/lane_context.h"
#include "threads/poller.h"

namespace fangate {

class Closes {
 public:
  explicit Closes(const LaneContext& lane) : lane_(lane) {}

  // Throws on failure. Returns whether the events name files by handle.
  bool Mark(bool on, int top);
  std::vector<SharedGroup> groups() const;

  // Gives the key of each that is queued. Returns false if any was lost.
  bool Read(const std::function<void(uint64_t)>& each);

  // A writer pays for waking us, and whoever needs the events reads them first. So after some have
  // come, the next are left to gather until this time.
  Clock::time_point deaf_until() const { return deaf_until_; }

  int by_handle() const { return by_handle_ ? by_handle_->fd() : -1; }
  int by_descriptor() const { return by_descriptor_ ? by_descriptor_->fd() : -1; }

 private:
  const LaneContext& lane_;
  SharedGroup by_handle_;
  SharedGroup by_descriptor_;
  std::vector<Event> batch_;
  Clock::time_point deaf_until_;
};

}  // namespace fangate
