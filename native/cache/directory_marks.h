// The marks that leave a directory's files to the kernel, because no watch of the lane wants them.
//
// Such a mark follows its directory, so the feed listens for a move of it or of any ancestor. A
// directory that loses its mark is looked at again: it is marked anew, or else it has come into a
// watch, and what may have been opened there meanwhile is scanned.
#pragma once

#include <deque>
#include <map>
#include <unordered_set>

#include "cache/change_feed.h"
#include "cache/mark_groups.h"
#include "protocol/outbox.h"
#include "scope/directories.h"

namespace fangate {

class DirectoryMarks {
 public:
  DirectoryMarks(uint32_t lane, LaneRole role, const MarkGroups& groups, ChangeFeed& changes,
                 Counters& counters)
      : lane_(lane), groups_(groups), changes_(changes), counters_(counters), scope_(role) {}

  bool empty() const { return marked_.empty() && unmarked_.empty(); }

  // Each pins an inode, as do those of the ancestors.
  bool full() const { return listened_.size() >= kMaxListened; }

  // Whether a filesystem that has left the lane may still have marks, which only a flush reaches.
  bool has_orphans() const { return has_orphans_; }

  // Null if it is not on this lane.
  const Filesystem* FilesystemOf(const Rules& rules, uint64_t generation) const;

  // Marks the directory, or returns false. `path` is its name for process 1, in case we have none.
  bool Offer(const Rules& rules, const Filesystem& filesystem, const Handle& handle,
             const std::string& path);

  // These withdraw the marks that no longer hold. They return false if any may still be there.
  bool Configure(const Rules& old, const Rules& rules, Outbox& outbox);
  bool OnChanged(const Rules& rules, const std::unordered_set<uint64_t>& keys);

  // Its marks have gone with it.
  void OnDeleted(const Rules& rules, const HandleEvent& deletion);

  // Call when the groups and the feed have been flushed. With `restore`, the marks come back.
  void OnFlushed(bool restore);

  // Looks at a few of the directories that have lost their marks. Offer does not add to those.
  bool has_unmarked() const { return !unmarked_.empty(); }
  void LookAgain(const Rules& rules, Outbox& outbox);

 private:
  static constexpr size_t kMaxListened = 16384;

  struct Directory {
    uint64_t generation;  // Of its filesystem.
    Handle handle;
    Lineage lineage;
    std::string root;        // Of the mount at whose top the lineage ends.
    bool root_only = false;  // Nobody else can move it.
    bool restore = true;
    Extent extent = Extent::kDirectory;  // What to scan if it has come into a watch.
  };
  struct Place {
    Fd directory;
    const Mount* mount = nullptr;
  };

  static Place Reach(const Filesystem& filesystem, const Handle& handle, const std::string& path);
  bool WithdrawIf(const Rules& rules, Extent extent,
                  const std::function<bool(const Filesystem&, const Directory&)>& doomed);

  const uint32_t lane_;
  const MarkGroups& groups_;
  ChangeFeed& changes_;
  Counters& counters_;
  DirectoryScope scope_;
  std::map<std::pair<uint64_t, uint64_t>, Directory> marked_;  // By generation and key.
  std::deque<Directory> unmarked_;
  std::unordered_set<uint64_t> listened_;
  bool has_orphans_ = false;
};

}  // namespace fangate
