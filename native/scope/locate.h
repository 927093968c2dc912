// Finds a file's name in the daemon's own view of the tree, from its handle.
#pragma once

#include <string>
#include <vector>

#include "scope/rules.h"
#include "sys/file.h"
#include "sys/handle.h"

namespace fangate {

// Whether `path` is `directory` or lies below it.
bool IsWithin(std::string_view path, std::string_view directory);

// "" for an entry of the root.
std::string DirectoryOf(const std::string& path);

// Nulls for a mount that is not in our namespace, or not of a watched filesystem.
std::pair<const Filesystem*, const Mount*> FindMount(const Rules& rules, uint64_t id);

// Every name that the mounts of a filesystem give to `path`, which lies on `mount`.
std::vector<std::string> AliasesOf(const Filesystem& filesystem, const Mount& mount,
                                   const std::string& path);

// With O_PATH, and for the moment only: a descriptor kept on a mount would make it busy.
Fd OpenTopOf(const Mount& mount);

// With O_PATH. They fail with ESTALE if the file is gone, and with ENOENT if no mount can be used.
Fd OpenByHandle(const Mount& mount, const Handle& handle);
Fd OpenByHandle(const Filesystem& filesystem, const Handle& handle);

// The same, but by `path` while that leads to the file: a handle leads to any one of its links.
Fd OpenAsNamed(const Filesystem& filesystem, const Handle& handle, const std::string& path);

struct Located {
  enum class Result { kFound, kNotInOurView, kGone, kPathTooLong, kFailed };

  Result result = Result::kFailed;
  const Mount* mount = nullptr;
  std::string path{};
  FileId id{};  // Zero if no mount could open it.
  Fd file{};    // With O_PATH, if it was found.
};

Located Locate(const Filesystem& filesystem, const Handle& handle);

}  // namespace fangate
