// Places a file in the daemon's own view of the tree, and finds the watch that applies there.
// The opener's view is never trusted: any user can bind a directory elsewhere in a namespace.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "scope/locate.h"

namespace fangate {

struct Scope {
  std::string path;
  const Watch* watch = nullptr;
  std::optional<size_t> excluded_by{};  // The rules' patterns count first, then the watch's own.
  const Exempt* exempt = nullptr;       // Beside whom the rules exempt everywhere.
  std::optional<Treatment> treatment;   // Absent if the file is out of scope or excluded.
  const Filesystem* filesystem = nullptr;
  bool placed = true;  // If not, `path` is only what the opener calls it.
};

// Goes by this one name, which is in our own view.
Scope ScopeOfName(const Rules& rules, const std::string& path, Access access);

// The same, but a name outside every watch also counts as what other mounts make of it.
Scope ScopeOfPath(const Rules& rules, const std::string& path, uint64_t mount_id, Access access);

// What a file gets that cannot be placed: the strictest treatment of any watch on its filesystem.
Scope ScopeOfUnplaced(const Filesystem& filesystem, Access access);

// For an entry of a directory that an event has named.
Scope ScopeOfEntry(const Rules& rules, const Filesystem& filesystem, const Handle& directory,
                   const std::string& name, Access access);

// A write to a file with several links also changes what other watches hold, so no exclusion of
// one watch alone holds for it. `scope` is what the write has by its name.
Scope ScopeOfSharedWrite(const Rules& rules, Scope scope, const FileState& file);

// Whom every watch exempts that has one of these names or, of a directory, lies below one.
const Exempt* ExemptAt(const Rules& rules, const std::vector<std::string>& names, bool directory);

// For a file that `thread` has opened, on one of the lane's filesystems. It may be 0.
Scope ScopeOfFile(const Rules& rules, uint32_t lane, int fd, const FileState& state, Access access,
                  pid_t thread);

}  // namespace fangate
