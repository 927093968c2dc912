#include "scope/locate.h"

#include <cerrno>

namespace fangate {

bool IsWithin(std::string_view path, std::string_view directory) {
  return path.starts_with(directory) &&
         (path.size() == directory.size() || path[directory.size()] == '/');
}

std::string DirectoryOf(const std::string& path) { return path.substr(0, path.rfind('/')); }

std::pair<const Filesystem*, const Mount*> FindMount(const Rules& rules, uint64_t id) {
  for (const Filesystem& filesystem : rules.filesystems) {
    for (const Mount& mount : filesystem.mounts) {
      if (mount.id == id) return {&filesystem, &mount};
    }
  }
  return {};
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

Fd OpenTopOf(const Mount& mount) {
  Fd top = OpenWithoutWaiting(mount.point, O_PATH);
  return top && CachedStateOf(top.get()).mount_id == mount.id ? std::move(top) : Fd();
}

Fd OpenByHandle(const Mount& mount, const Handle& handle) {
  // Really opened only once it is known to be the right one: a file server's mount may hide it.
  Fd place = OpenTopOf(mount);
  const Fd top = place ? Open(LinkTo(place.get()), O_RDONLY | O_DIRECTORY) : Fd();
  if (top) return handle.Open(top.get());
  if (!place || errno != ENOTDIR) {
    errno = ENOENT;
    return {};
  }
  // A mount of a single file leads to that file alone.
  if (Handle::Of(place.get()) == handle) return place;
  errno = ENOTDIR;
  return {};
}

Fd OpenByHandle(const Filesystem& filesystem, const Handle& handle) {
  for (const Mount& mount : filesystem.mounts) {
    Fd file = OpenByHandle(mount, handle);
    if (file || errno == ESTALE) return file;
  }
  errno = ENOENT;
  return {};
}

Fd OpenAsNamed(const Filesystem& filesystem, const Handle& handle, const std::string& path) {
  Fd file = OpenByHandle(filesystem, handle);
  if (!file) return file;
  Fd named = OpenWithoutWaiting(path, O_PATH);
  const bool same = named && CachedStateOf(named.get()).id == CachedStateOf(file.get()).id;
  return same ? std::move(named) : std::move(file);
}

Located Locate(const Filesystem& filesystem, const Handle& handle) {
  using enum Located::Result;
  Located located{kNotInOurView};
  for (const Mount& mount : filesystem.mounts) {
    Fd file = OpenByHandle(mount, handle);
    if (!file) {
      if (errno == ESTALE) return {kGone};
      // A mount that shows no part of a watch could only have said that the file is outside.
      if (errno != ENOTDIR && mount.watched) located.result = kFailed;
      continue;
    }
    const FileState state = CachedStateOf(file.get());
    std::string path = PathOf(file.get(), state);
    located.id = state.id;
    // The kernel spells a file that this mount does not reach as "/".
    if (path == "/") {
      if (!mount.point.empty() || state.id != CachedStateOf(AT_FDCWD, "/").id) continue;
      return {kFound, &mount, "", state.id, std::move(file)};
    }
    if (path.empty()) return {kPathTooLong, nullptr, "", state.id};
    if (IsWithin(path, mount.point)) {
      return {kFound, &mount, std::move(path), state.id, std::move(file)};
    }
    located.result = kFailed;
  }
  return located;
}

}  // namespace fangate
