// Folds the reports of one user's repeated answer about one file into counts, so that a process
// which retries in a loop costs TypeScript one message an interval.
#pragma once

#include <functional>
#include <unordered_map>

#include "gate/request.h"
#include "threads/poller.h"

namespace fangate {

class Repeats {
 public:
  using Summarise = std::function<void(const Request& last, const Outcome&, uint64_t count)>;

  // True if a later summary counts it, and it needs no report of its own. Call while it still
  // waits.
  bool Fold(const Request& request, const Outcome& outcome);

  Clock::time_point due() const { return due_; }

  // Ends the interval. A run gets a new burst only after one in which it folded nothing.
  void Flush(const Summarise& summarise);

 private:
  struct Run {
    Request last;
    Outcome outcome;
    uint64_t reported = 0;
    uint64_t folded = 0;
  };

  std::unordered_map<uint64_t, Run> runs_;
  Clock::time_point due_ = kNever;
};

}  // namespace fangate
