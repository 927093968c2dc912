// Says when a verdict may be kept, and when a kept one may be believed.
//
// A change needs either a writer or truncate(2), which moves the stamp. A gate finds a writer that
// is still there with a lease, and one that has gone by its close. The kernel queues that event
// before the writer ceases to count, so whoever looks for writers first and then reads the closes
// misses none. A listener takes no lease, since even a moment's can hold up a writer.
#pragma once

#include <optional>

#include "cache/hot_files.h"
#include "cache/verdict_table.h"
#include "scope/rules.h"
#include "sys/handle.h"
#include "sys/listed_file.h"

namespace fangate {

// One look at a file. The probe for writers is made at most once, and only if someone asks.
class FileProbe {
 public:
  FileProbe(LaneKind kind, LaneRole role, const Features& features, int fd);

  Writers writers();

  // Whether any change from now on is sure to be noticed.
  bool IsSteady();

  // Whether the file is steady, and as it was at `stamp`.
  bool StillMatches(const Stamp& stamp);

  const FileState state;
  const int fd;
  const Handle handle;  // Of a local file, if its filesystem has any.
  const uint64_t key;

 private:
  const LaneKind kind_;
  const LaneRole role_;
  const Features features_;
  std::optional<Writers> writers_;
};

// One lane's verdicts.
class LaneCache {
 public:
  LaneCache(const Rules& rules, Counters& counters) : verdicts_(counters) { Configure(rules); }

  void Configure(const Rules& rules);

  // The verdict on the file as it is now, if any, outdated or not. Any other is dropped.
  const VerdictTable::Entry* Recall(FileProbe& file);

  // The same by a survey's look at a local file. It says nothing of writers.
  const VerdictTable::Entry* Recall(const ListedFile& file);

  // For a scan that began on a steady file which nothing has touched since.
  void Remember(uint64_t key, const FileState& file, const Outcome& outcome,
                Clock::time_point scanned, bool oversize);

  // For an open in a watch, by `thread`.
  void NoteUse(const Rules& rules, const FileProbe& file, pid_t thread);

  VerdictTable& verdicts() { return verdicts_; }
  HotFiles& hot() { return hot_; }

 private:
  Clock::duration max_age_{};
  VerdictTable verdicts_;
  HotFiles hot_;
};

}  // namespace fangate
