#include "scope/scope.h"

#include <array>
#include <cerrno>

#include "scope/path_glob.h"

namespace fangate {
namespace {

bool IsWithin(const std::string& path, const std::string& directory) {
  return path.starts_with(directory) &&
         (path.size() == directory.size() || path[directory.size()] == '/');
}

// Nothing if the file cannot be placed for certain.
std::optional<Scope> ScopeByHandle(const Rules& rules, const Filesystem& filesystem, int fd,
                                   const FileState& state, Access access) {
  alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> storage{};
  auto* handle = reinterpret_cast<file_handle*>(storage.data());
  handle->handle_bytes = MAX_HANDLE_SZ;
  int mount_id = 0;
  if (name_to_handle_at(fd, "", handle, &mount_id, AT_EMPTY_PATH) != 0) return std::nullopt;

  const Located located = Locate(filesystem, handle);
  if (located.id != state.id) return std::nullopt;
  Scope scope;
  if (located.result == Located::Result::kFound) {
    scope = ScopeOfPath(rules, located.path, located.mount->id, access);
  } else if (located.result != Located::Result::kNotInOurView) {
    return std::nullopt;
  }
  // A handle leads to any one of a file's names, so with several it can only speak for a scan.
  // A name that was removed but is still held open is one of them, though no longer counted.
  if (!scope.treatment && (state.links != 1 || located.path.ends_with(kDeletedSuffix)))
    return std::nullopt;
  return scope;
}

// The filesystems that a file from a mount that is not ours may be on.
std::vector<const Filesystem*> Candidates(const Rules& rules, uint32_t lane, uint64_t device) {
  std::vector<const Filesystem*> candidates;
  for (const Filesystem& filesystem : rules.filesystems) {
    if (filesystem.lane != lane) continue;
    if (filesystem.device == device) return {&filesystem};
    if (filesystem.has_subvolumes) candidates.push_back(&filesystem);
  }
  return candidates;
}

}  // namespace

std::pair<const Filesystem*, const Mount*> FindMount(const Rules& rules, uint64_t id) {
  for (const Filesystem& filesystem : rules.filesystems) {
    for (const Mount& mount : filesystem.mounts) {
      if (mount.id == id) return {&filesystem, &mount};
    }
  }
  return {};
}

Scope ScopeOfName(const Rules& rules, const std::string& path, Access access) {
  Scope scope;
  scope.path = path;
  for (const Watch& watch : rules.watches) {
    if (!IsWithin(path, watch.path)) continue;
    scope.watch = &watch;
    for (const std::string& pattern : rules.excluded_paths) {
      if (!MatchGlob(pattern, path)) continue;
      scope.excluded_by = &pattern;
      return scope;
    }
    if (watch.treatment.events.Has(access)) scope.treatment = watch.treatment;
    break;
  }
  return scope;
}

std::vector<std::string> AliasesOf(const Filesystem& filesystem, const Mount& mount,
                                   const std::string& path) {
  const std::string inside = mount.root + path.substr(mount.point.size());
  std::vector<std::string> aliases;
  for (const Mount& other : filesystem.mounts) {
    if (IsWithin(inside, other.root)) {
      aliases.push_back(other.point + inside.substr(other.root.size()));
    }
  }
  return aliases;
}

Scope ScopeOfPath(const Rules& rules, const std::string& path, uint64_t mount_id, Access access) {
  Scope scope = ScopeOfName(rules, path, access);
  if (scope.watch) return scope;
  const auto [filesystem, mount] = FindMount(rules, mount_id);
  if (!mount || filesystem->mounts.size() == 1 || !IsWithin(path, mount->point)) return scope;
  for (const std::string& alias : AliasesOf(*filesystem, *mount, path)) {
    Scope other = ScopeOfName(rules, alias, access);
    if (other.treatment) return other;
    if (other.watch) scope = std::move(other);
  }
  return scope;
}

Scope ScopeOfFile(const Rules& rules, uint32_t lane, int fd, const FileState& state,
                  Access access) {
  const std::string path = PathOf(fd, state);
  // An open through the NFS server may have no name at all.
  const bool named = path.size() > 1;
  const auto [own, mount] = FindMount(rules, state.mount_id);
  if (mount && named && IsWithin(path, mount->point)) {
    return ScopeOfPath(rules, path, state.mount_id, access);
  }

  Scope unplaced;
  for (const Filesystem* filesystem :
       own ? std::vector{own} : Candidates(rules, lane, state.id.device)) {
    if (!own && named) {
      if (std::optional<Scope> scope = ScopeByHandle(rules, *filesystem, fd, state, access)) {
        return std::move(*scope);
      }
    }
    if (filesystem->strictest.events.Has(access) &&
        !(unplaced.treatment && unplaced.treatment->enforce)) {
      unplaced.treatment = filesystem->strictest;
    }
  }
  unplaced.path = path;
  return unplaced;
}

Fd OpenTopOf(const Mount& mount) {
  Fd top = OpenWithoutWaiting(mount.point.empty() ? "/" : mount.point, O_PATH);
  return top && CachedStateOf(top.get()).mount_id == mount.id ? std::move(top) : Fd();
}

Fd OpenByHandle(const Mount& mount, file_handle* handle) {
  // Really opened only once it is known to be the right one: a file server's mount may hide it.
  const Fd place = OpenTopOf(mount);
  const Fd top = place ? Open(LinkTo(place.get()), O_RDONLY | O_DIRECTORY) : Fd();
  if (!top) {
    errno = ENOENT;
    return {};
  }
  return Fd(open_by_handle_at(top.get(), handle, O_PATH | O_CLOEXEC));
}

Located Locate(const Filesystem& filesystem, file_handle* handle) {
  Located located;
  bool failed = false;
  for (const Mount& mount : filesystem.mounts) {
    const Fd file = OpenByHandle(mount, handle);
    if (!file && errno == ESTALE) return {Located::Result::kGone, nullptr, "", {}};
    const FileState state = file ? CachedStateOf(file.get()) : FileState();
    std::string path = file ? PathOf(file.get(), state) : "";
    if (file) located.id = state.id;
    // The kernel spells a file that this mount does not reach as "/".
    if (path == "/") {
      if (!mount.point.empty() || state.id != CachedStateOf(AT_FDCWD, "/").id) continue;
      return {Located::Result::kFound, &mount, "", state.id};
    }
    if (file && path.empty()) return {Located::Result::kPathTooLong, nullptr, "", state.id};
    if (file && IsWithin(path, mount.point)) {
      return {Located::Result::kFound, &mount, std::move(path), state.id};
    }
    failed = true;
  }
  located.result = failed ? Located::Result::kFailed : Located::Result::kNotInOurView;
  return located;
}

}  // namespace fangate
