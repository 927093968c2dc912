// Says whether a lane has any use for the events of a directory's files.
//
// It goes by what the directory and its ancestors are, not by the roots in the mount table: those
// change at a rename, and nothing announces that.
#pragma once

#include <functional>
#include <optional>

#include "scope/locate.h"

namespace fangate {

// Where a directory lay when it was last looked at.
struct Lineage {
  std::string path;            // Through a mount that shows its ancestors.
  std::vector<uint64_t> keys;  // Of its handle and theirs, up to the top of that mount.
};

// Walks up from a directory that lies on `mount`, and calls `visit` on each step before it looks at
// it. Gives nothing if that returns false, if the walk fails, or with `root_only` if anyone but
// root could move the directory or an ancestor.
std::optional<Lineage> LineageOf(int directory, const Mount& mount, bool root_only,
                                 const std::function<bool(int, uint64_t key)>& visit);

class DirectoryScope {
 public:
  explicit DirectoryScope(LaneRole role) : role_(role) {}

  // A name of the directory under which the lane must judge its files, if any is known.
  std::optional<std::string> WatchedName(const Rules& rules, const Filesystem& filesystem,
                                         const Lineage& lineage);

  // Whether there is surely no such name, and no trace would show its files either.
  bool MayIgnore(const Rules& rules, const Filesystem& filesystem, const Lineage& lineage);

  // The device and path of each single file that has been found bound into a watch since the last
  // call.
  using SingleFiles = std::vector<std::pair<uint64_t, std::string>>;
  SingleFiles TakeSingleFiles() { return std::exchange(single_files_, {}); }

  // Call when the mounts have changed. Returns whether any now shows another directory.
  bool ForgetReplacedMounts(const Rules& rules);

 private:
  struct Top {
    uint64_t generation;
    Mount mount;
    uint64_t key;
    bool directory;
  };

  // What the watched mounts call the directory. `whole` is false if that cannot be told of all.
  struct Names {
    std::vector<std::string> paths;
    bool whole = true;
  };

  Names NamesOf(const Rules& rules, const Filesystem& filesystem, const Lineage& lineage);
  const Top* TopOf(const Filesystem& filesystem, const Mount& mount);
  bool Concerns(const Rules& rules, const Filesystem& filesystem, const std::string& name) const;

  const LaneRole role_;
  SingleFiles single_files_;
  std::vector<Top> tops_;  // Remembered, since even a look at a mount can make its umount fail.
};

}  // namespace fangate
