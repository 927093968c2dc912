// Reports what is moved out of a watch that scans writes. The listener places a close by where its
// directory lies when the event is read, and a walk finds only what is still there.
//
// An event gives a directory's handle, and not where that lay. So a name is worked out from where
// it lies now and from the events that follow. Where those leave a doubt, the name is presumed, and
// the quarantine leaves the file alone.
#pragma once

#include <vector>

#include "gate/strays.h"
#include "protocol/outbox.h"
#include "scope/exemptions.h"
#include "sys/fanotify.h"
#include "sys/handle_filter.h"
#include "sys/recent.h"

namespace fangate {

inline constexpr uint64_t kArrivals = FAN_CREATE | FAN_MOVED_TO;

// Whether a write to that name is scanned or, for a directory, one to something below it.
bool IsWatchedForWrites(const Rules& rules, const std::string& name, bool directory);

class Departures {
 public:
  explicit Departures(Exemptions& exemptions) : exemptions_(exemptions) {}

  // A file's departure matters only while a walk is owed.
  void SetWalksOwed(bool owed);

  // For a report that causes a walk. It is taken as owed until there has been time to say so.
  void AssumeWalk();

  // For every event, before the others. Returns whether OnNameLost is to have it.
  bool Notice(const Rules& rules, const HandleEvent& event, const Filesystem& filesystem);

  // `names` are those that it would have where its old directory lies now.
  void OnNameLost(const Rules& rules, const HandleEvent& event, const Filesystem& filesystem,
                  const std::vector<std::string>& names);

  // The same for a name that it has got, and that is not watched by the look of it.
  void OnNameGained(const Rules& rules, const HandleEvent& event, uint64_t device,
                    const std::vector<std::string>& names);

  // For a directory that has come under a watched name.
  void OnDirectoryArrived(const std::string& name);

  // For when events that might have told of one are lost, or cannot be waited for.
  void PresumeAll() { OnDirectoryArrived(""); }

  // For what has come under a watched name, and is scanned for that.
  void OnQueued(const HandleEvent& event, uint64_t device);

  // Sends those that were held at the last call. Call it again once the events that are queued now
  // have been read, since one of them may show that a name was wrong.
  void SendRipe(Outbox& outbox);

  bool empty() const { return held_.empty() && strays_.empty(); }
  bool full() const { return unripe_bytes_ > 2 << 20U; }

 private:
  struct Departure : Move {
    bool slipped = false;  // A walk may have been meant to find it.
    bool written = false;  // It came, or may hold files whose closes were placed outside the watch.
    Opener process{};
    bool ripe = false;

    // Roughly what its message takes.
    size_t bytes() const { return name.size() + 256; }
    bool Is(uint64_t on, const Handle& file) const { return device == on && handle == file; }
  };

  struct Former {
    std::string name;
    uint64_t left;  // The number of that event.
  };

  bool WantsFiles() const { return walks_owed_ || Clock::now() < walk_assumed_until_; }
  void ForgetPastWalks();
  Move MoveOf(const Rules& rules, const HandleEvent& event, uint64_t device,
              const std::vector<std::string>& names);
  void OnDirectoryMovedTo(const HandleEvent& event, const Filesystem& filesystem);
  void Follow(const Rules& rules, const Handle& directory, const Filesystem& filesystem,
              const Former& former);
  void Claim(const Rules& rules, const std::string& name, const Former& former, bool presumed);
  Strays& StraysFor(const std::string& name) { return name.starts_with('/') ? strays_ : orphans_; }
  // Sets `length` to that of the part of `name` which it stands for.
  const Former* FormerAbove(const std::string& name, size_t& length);
  void Place(const Rules& rules, Move move);
  void Hold(const Rules& rules, Move move, bool slipped);

  Exemptions& exemptions_;
  uint64_t events_ = 0;
  bool walks_owed_ = true;
  Clock::time_point walk_assumed_until_;
  std::vector<Departure> held_;
  size_t unripe_bytes_ = 0;
  Strays strays_;
  Strays orphans_;  // Their directory had gone. They wait until its removal is told of.
  // By process, the name in a watch that it last took from a directory, or "".
  Recent<pid_t, std::string, 256> vacated_;
  // By where each lies now, the names that directories had in a watch.
  Recent<std::string, Former, 256> former_names_;
  // By the stand-in for its path, the name of a directory whose removal was told of early.
  Recent<std::string, std::string, 256> removed_;
  // The files that have got an unwatched name while a walk was owed, and since a tree last came.
  HandleFilter named_;
  HandleFilter named_since_arrival_;
};

}  // namespace fangate
