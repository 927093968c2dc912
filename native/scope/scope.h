// Places a file in the daemon's own view of the tree, and finds the watch that applies there.
// The opener's view is never trusted: any user can bind a directory elsewhere in a namespace.
#pragma once

#include <fcntl.h>

#include <optional>
#include <string>
#include <vector>

#include "scope/rules.h"
#include "sys/file.h"

namespace fangate {

struct Scope {
  std::string path;
  const Watch* watch = nullptr;
  const std::string* excluded_by = nullptr;
  std::optional<Treatment> treatment;  // Absent if the file is out of scope or excluded.
};

// Nulls for a mount that is not in our namespace, or not of a watched filesystem.
std::pair<const Filesystem*, const Mount*> FindMount(const Rules& rules, uint64_t id);

// Goes by this one name, which is in our own view.
Scope ScopeOfName(const Rules& rules, const std::string& path, Access access);

// The same, but a name outside every watch also counts as what other mounts make of it.
Scope ScopeOfPath(const Rules& rules, const std::string& path, uint64_t mount_id, Access access);

// A file that cannot be placed gets the strictest treatment of any watch on its filesystem.
Scope ScopeOfFile(const Rules& rules, uint32_t lane, int fd, const FileState& state, Access access);

// Every name that the mounts of a filesystem give to `path`, which lies on `mount`.
std::vector<std::string> AliasesOf(const Filesystem& filesystem, const Mount& mount,
                                   const std::string& path);

// With O_PATH, and for the moment only: a descriptor kept on a mount would make it busy.
Fd OpenTopOf(const Mount& mount);

// Opens a file by its handle, with O_PATH. Fails with ESTALE if the file is gone.
Fd OpenByHandle(const Mount& mount, file_handle* handle);

struct Located {
  enum class Result {
    kFound,
    kNotInOurView,
    kGone,
    kPathTooLong,
    kFailed
  } result = Result::kFailed;
  const Mount* mount = nullptr;
  std::string path;
  FileId id;
};

Located Locate(const Filesystem& filesystem, file_handle* handle);

}  // namespace fangate
