// Says when a verdict may be kept, and when a kept one may be believed.
//
// A verdict is kept only if the file had no writer when its scan began. From then on a change needs
// either a new writer or truncate(2). A writer is seen when its own open passes through the gate,
// or failing that while it lives or as it closes; truncate(2) moves the stamp.
#pragma once

#include <optional>

#include "cache/ignore_marks.h"
#include "cache/verdict_table.h"

namespace fangate {

// One look at a file. The probe for writers is made at most once, and only if someone asks.
class FileProbe {
 public:
  FileProbe(LaneKind kind, const Features& features, int fd)
      : state(StateOf(fd)), fd(fd), kind_(kind), features_(features) {}

  Writers writers();

  // Whether any change from now on is sure to be noticed.
  bool IsSteady();

  // Whether the file is steady, and as it was at `stamp`.
  bool StillMatches(const Stamp& stamp);

  const FileState state;
  const int fd;

 private:
  const LaneKind kind_;
  const Features features_;
  std::optional<Writers> writers_;
};

// One lane's verdicts: those in its table, and those that it has left to the kernel.
class LaneCache {
 public:
  LaneCache(LaneKind kind, const SharedRules& rules, const std::shared_ptr<const Group>& gate,
            Outbox& outbox, Counters& counters);

  void Configure(const SharedRules& rules);

  // The verdict that still holds for the file, if any. One that does not is dropped.
  const VerdictTable::Entry* Recall(FileProbe& file);

  // For a scan that began on a steady file which nothing has touched since.
  void Remember(const FileState& file, const Outcome& outcome, Clock::time_point scanned);

  // Spares us the next opens of a clean file, where the kernel can be trusted with it.
  void LeaveToKernel(int fd, const FileState& file, Clock::time_point scanned);

  VerdictTable& verdicts() { return verdicts_; }

  // Calls `then`, perhaps on another thread, at a time when the kernel holds no ignore mark.
  void ClearIgnoreMarks(std::function<void(Outbox&)> then);

 private:
  const LaneKind kind_;
  Outbox& outbox_;
  Clock::duration max_age_{};
  VerdictTable verdicts_;
  std::optional<IgnoreMarks> ignore_marks_;
};

}  // namespace fangate
