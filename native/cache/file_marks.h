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

// How to find a marked file again.
struct MarkedFile {
  Handle handle;
  uint64_t device = 0;   // 0 if there are several: copies of one disk image share their handles.
  bool ignored = false;  // It is left to the kernel.
};

// By key.
struct MarkedFiles : std::unordered_map<uint64_t, MarkedFile> {
  MarkedFile& Note(uint64_t key, const Handle& handle, uint64_t device);
};

class FileMarks {
 public:
  FileMarks(const MarkGroups& groups, ChangeFeed& changes, Counters& counters)
      : groups_(groups), changes_(changes), counters_(counters) {}

  bool Has(uint64_t key) const { return marked_.contains(key); }
  size_t size() const { return marked_.size(); }

  // Unless the file has changed since it was probed.
  void LeaveToKernel(const Rules& rules, const FileProbe& file);

  // `events` are those that its filesystem is marked for.
  void SendExpress(const FileProbe& file, uint64_t events);

  // A listener needs no close of a file that it knows to be clean.
  void IgnoreReadCloses(const FileProbe& file);

  // Returns false if the changed file's mark may still be there.
  bool Withdraw(const Rules& rules, const HandleEvent& change);

  // Takes over files that were marked without it, and gives the keys of all.
  std::vector<uint64_t> ListWith(const MarkedFiles& others);

  // Takes the marks off a file, all but a bare one if an opener waits on it. Returns false if any
  // other may still be there.
  bool Remove(const Rules& rules, uint64_t key, bool awaited);

  // Call when the groups have been flushed.
  void Clear();

 private:
  bool Unmark(int file, bool keep_bare);
  MarkedFile& Note(const FileProbe& file) {
    return marked_.Note(file.key, file.handle, file.state.id.device);
  }

  const MarkGroups& groups_;
  ChangeFeed& changes_;
  Counters& counters_;
  MarkedFiles marked_;
};

// Gives a gate's file a mark that ignores nothing of use. The kernel lets an open pass unasked if
// the first mark that it meets has been removed, and such a mark lingers for as long as another
// opener waits on it. This keeps the file's mark from being removed, or else goes before it.
bool KeepBareMark(const MarkGroups& groups, int file);

// Has the lane's own groups report the file again. That removes its mark, unless that is kept.
bool StopIgnoring(const MarkGroups& groups, int file);

}  // namespace fangate
