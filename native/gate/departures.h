// Reports what is moved out of a watch that scans writes. The listener places a close by where its
// directory lies when the event is read, and a walk finds only what is still there.
#pragma once

#include <vector>

#include "protocol/outbox.h"
#include "scope/exemptions.h"
#include "sys/fanotify.h"
#include "sys/recent.h"

namespace fangate {

// Whether a write to that name is scanned or, for a directory, one to something below it.
bool IsWatchedForWrites(const Rules& rules, const std::string& name, bool directory);

class Departures {
 public:
  explicit Departures(Exemptions& exemptions) : exemptions_(exemptions) {}

  // A file's departure matters only while a walk is owed.
  void SetWalksOwed(bool owed) { walks_owed_ = owed; }
  bool WantsFiles() const { return walks_owed_ || Clock::now() < walk_assumed_until_; }

  // For a report that causes a walk. It is taken as owed until there has been time to say so.
  void AssumeWalk() { walk_assumed_until_ = Clock::now() + std::chrono::seconds(5); }

  // For FAN_MOVED_FROM. `names` are those that it would have where its old directory lies now.
  void OnMovedFrom(const Rules& rules, const HandleEvent& event, uint64_t device,
                   const std::vector<std::string>& names);

  // For a directory's FAN_MOVE_SELF, which has the handle that the other lacks before Linux 5.17.
  void OnMovedSelf(const Rules& rules, const HandleEvent& event, uint64_t device);

  // For a directory's FAN_MOVED_TO, wherever to. It comes first of an event's parts.
  void OnDirectoryMovedTo(const HandleEvent& event, const Filesystem& filesystem);

  // For what has come under a watched name, and is scanned for that.
  void OnQueued(const HandleEvent& event, uint64_t device, const std::string& name);

  // They are held until this is called, since a later event may show that one was never watched.
  void SendTo(Outbox& outbox);
  bool empty() const { return held_.empty(); }

 private:
  struct Departure {
    Extent extent;
    uint64_t device;
    Handle handle;
    std::string name;
    bool doubtful;  // It is dropped if its old directory turns out to have come in since.
    Opener mover{};

    bool Is(uint64_t on, const Handle& file) const { return device == on && handle == file; }
  };
  struct Arrival {
    std::string name;
    Clock::time_point expires;
  };

  void HoldDeparted(const Rules& rules, pid_t mover, uint64_t device, const Handle& directory,
                    const std::string& name);

  Exemptions& exemptions_;
  bool walks_owed_ = true;
  Clock::time_point walk_assumed_until_;
  std::vector<Departure> held_;
  // By process, the name in a watch that it last took from a directory, or "".
  Recent<pid_t, std::string, 256> vacated_;
  // The directories that have just been moved into a watch, by device and handle.
  Recent<std::string, Arrival, 256> arrived_;
};

}  // namespace fangate
