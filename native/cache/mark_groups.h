// The groups of one lane in which files and directories get marks of their own.
#pragma once

#include <vector>

#include "scope/rules.h"
#include "sys/fanotify.h"

namespace fangate {

struct MarkGroups {
  // An ignore mark goes into the first of these that will take it, or with `everywhere` into all.
  std::vector<SharedGroup> silenced;
  uint64_t events = 0;  // All that it may ignore.
  SharedGroup express;  // A gate's alone.

  // Even an event that is ignored costs its process something.
  uint64_t EventsUnder(const Rules& rules) const {
    return rules.AnyWatchHas(Access::kRead) ? events
                                            : events & ~uint64_t{FAN_ACCESS | FAN_ACCESS_PERM};
  }

  // `file` may be opened with O_PATH. Returns false, with errno set, if no group took the mark.
  bool Mark(unsigned flags, uint64_t mask, int file, bool everywhere) const {
    bool marked = false;
    for (const SharedGroup& group : silenced) {
      if (everywhere || !marked) marked = group->MarkPath(flags, mask, file) || marked;
    }
    return marked;
  }

  void Flush() const {
    // In this order, or an open could miss both.
    for (const SharedGroup& group : silenced) group->Flush(FAN_MARK_INODE);
    if (express) express->Flush(FAN_MARK_INODE);
  }
};

}  // namespace fangate
