// A gate's record of the events that it has read, in memory that it shares with the guard.
//
// If the daemon dies while the guard holds its groups, what it had read stays unanswered, and can
// be answered only by descriptor number. The ledger says whose each number was. The kernel writes
// each batch straight into it, so no moment of death leaves an event out.
#pragma once

#include <span>
#include <vector>

#include "sys/fd.h"

namespace fangate {

class Ledger {
 public:
  // What an event is to get if the daemon dies before it has answered.
  enum class Fate : uint32_t { kNoEvent, kUnknown, kAllow, kDeny };
  struct Entry {
    int number = 0;
    pid_t thread = 0;
    Fate fate = Fate::kNoEvent;
  };

  // A new one, or the one behind a descriptor. Both throw on failure.
  Ledger();
  explicit Ledger(Fd memory);
  Ledger(const Ledger&) = delete;
  ~Ledger();

  int fd() const { return memory_.get(); }

  // Read events into this, and then call PostBatch.
  std::span<char> batch();
  void PostBatch();

  void Note(const Entry& entry);

  // Every number's last event, whether or not it has been answered since. For a dead gate's ledger.
  std::vector<Entry> List();

 private:
  struct Pages;

  Fd memory_;
  Pages* pages_;
};

}  // namespace fangate
