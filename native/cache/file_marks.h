// The marks on single files that are known to be clean.
//
// One that only root can write is left to the kernel. Any other still needs a look at each open,
// but can get it in the express group. Each answer wakes all who wait in its group, and nobody
// waits for a scan in that one.
#pragma once

#include <unordered_map>

#include "cache/change_feed.h"
#include "cache/mark_groups.h"
#include "cache/validity.h"

namespace fangate {

class FileMarks {
 public:
  FileMarks(const MarkGroups& groups, ChangeFeed& changes, Counters& counters)
      : groups_(groups), changes_(changes), counters_(counters) {}

  bool Has(uint64_t key) const { return ignored_.contains(key); }
  size_t size() const { return ignored_.size(); }

  // Unless the file has changed since it was probed.
  void LeaveToKernel(const Rules& rules, const FileProbe& file);

  // `events` are those that its filesystem is marked for.
  void SendExpress(const FileProbe& file, uint64_t events);

  // A listener needs no close of a file that it knows to be clean.
  void IgnoreReadCloses(const FileProbe& file);

  // Returns false if the changed file's mark may still be there.
  bool Withdraw(const Rules& rules, const HandleEvent& change);

  // Call when the groups have been flushed.
  void Clear();

 private:
  const MarkGroups& groups_;
  ChangeFeed& changes_;
  Counters& counters_;
  // By key, every file that has a mark, and whether it is left to the kernel.
  std::unordered_map<uint64_t, bool> ignored_;
};

// Gives a gate's file a mark that ignores nothing of use. The kernel lets an open pass unasked if
// the first mark that it meets has been removed, and such a mark lingers for as long as another
// opener waits on it. This keeps the file's mark from being removed, or else goes before it.
bool KeepBareMark(const MarkGroups& groups, int file);

// Has the lane's own groups report the file again. That removes its mark, unless that is kept.
bool StopIgnoring(const MarkGroups& groups, int file);

}  // namespace fangate
