#include "scope/scope.h"

#include "scope/path_glob.h"
#include "sys/process.h"

namespace fangate {
namespace {

// A file that was opened through a mount which is not ours.
struct ForeignFile {
  const FileState& state;
  const std::string& path;
  Handle handle;
  pid_t opener;
};

Scope Outside(const Filesystem& filesystem, const std::string& path) {
  return {.path = path, .treatment = {}, .filesystem = &filesystem, .placed = false};
}

// The directory in which the opener found the file. An opener who leads us to another link of it
// gains nothing, since it could have opened that one.
Handle ParentInOpenersView(const ForeignFile& file) {
  const Fd root = OpenRootOf(file.opener);
  const Fd parent = root ? OpenWithoutWaiting(DirectoryOf(file.path), O_PATH, root.get()) : Fd();
  if (!parent || CachedStateOf(parent.get()).mount_id != file.state.mount_id) return {};
  const Fd entry = OpenWithoutWaiting(file.path.substr(file.path.rfind('/')), O_PATH, parent.get());
  const FileState found = entry ? CachedStateOf(entry.get()) : FileState();
  if (found.id != file.state.id || found.mount_id != file.state.mount_id) return {};
  return Handle::Of(parent.get());
}

// Of two limits, the one under which less opens unscanned.
uint64_t StricterLimit(const Treatment& one, const Treatment& other) {
  const bool first = one.DeniesOversize();
  if (first != other.DeniesOversize()) return (first ? one : other).max_file_size;
  return first ? std::min(one.max_file_size, other.max_file_size)
               : std::max(one.max_file_size, other.max_file_size);
}

// For a path that a handle has led to. The file may have been used through another mount, in a
// watch that does not share this one's own exclusions and limits.
Scope ScopeOfFound(const Rules& rules, const std::string& path, const Mount& mount, Access access) {
  Scope scope = ScopeOfPath(rules, path, mount.id, access);
  const Filesystem* filesystem = scope.filesystem;
  if (!scope.watch || !filesystem || filesystem->mounts.size() < 2) return scope;
  for (const std::string& alias : AliasesOf(*filesystem, mount, path)) {
    Scope other = ScopeOfName(rules, alias, access);
    if (!other.treatment || other.watch == scope.watch) continue;
    if (scope.treatment) {
      if (*other.exempt != *scope.exempt) scope.exempt = &filesystem->exempt;
      scope.treatment->timeout = std::max(scope.treatment->timeout, other.treatment->timeout);
      // It keeps its own fallbacks, so a lower limit is stricter only if those deny.
      uint64_t& limit = scope.treatment->max_file_size;
      limit = scope.treatment->DeniesOversize() && access != Access::kWrite
                  ? StricterLimit(*scope.treatment, *other.treatment)
                  : std::max(limit, other.treatment->max_file_size);
    } else if (scope.excluded_by >= rules.excluded_paths.size()) {
      scope = std::move(other);
      scope.filesystem = filesystem;
    }
  }
  return scope;
}

// Whether no other name that the file may have could get it a stricter treatment.
bool IsStrictest(const Scope& scope, const Filesystem& filesystem) {
  if (!scope.treatment || *scope.exempt != filesystem.exempt) return false;
  const Treatment& own = *scope.treatment;
  const Treatment& all = filesystem.strictest;
  return own.enforce == all.enforce && own.denying_fallbacks == all.denying_fallbacks &&
         own.rechecks == all.rechecks && own.timeout == all.timeout &&
         own.max_file_size == all.max_file_size;
}

// Nothing if the file cannot be placed for certain.
std::optional<Scope> ScopeByHandle(const Rules& rules, const Filesystem& filesystem,
                                   const ForeignFile& file, Access access) {
  const Located located = Locate(filesystem, file.handle);
  const bool unopened = located.id == FileId() && filesystem.device == file.state.id.device;
  if (located.id != file.state.id && !unopened) return std::nullopt;
  Scope scope = Outside(filesystem, file.path);
  if (located.result == Located::Result::kFound) {
    scope = ScopeOfFound(rules, located.path, *located.mount, access);
  } else if (located.result != Located::Result::kNotInOurView) {
    return std::nullopt;
  }
  // A handle leads to any one of a file's names, so with several the opener's own must be found.
  // A name that was removed but is still held open is one of them, though no longer counted.
  if (file.state.links == 1 && !located.path.ends_with(kDeletedSuffix)) return scope;
  const Handle parent = ParentInOpenersView(file);
  if (!parent) return IsStrictest(scope, filesystem) ? std::optional(scope) : std::nullopt;
  Scope opened =
      ScopeOfEntry(rules, filesystem, parent, file.path.substr(file.path.rfind('/') + 1), access);
  if (opened.placed) return opened;
  if (IsStrictest(scope, filesystem)) return scope;
  opened.path = file.path;
  return opened;
}

// The filesystems that such a file may be on.
std::vector<const Filesystem*> Candidates(const Rules& rules, uint32_t lane, uint64_t device) {
  std::vector<const Filesystem*> candidates;
  for (const Filesystem& filesystem : rules.filesystems) {
    if (!filesystem.IsOn(lane)) continue;
    if (filesystem.device == device) return {&filesystem};
    if (filesystem.has_subvolumes) candidates.push_back(&filesystem);
  }
  return candidates;
}

// The stricter of two, except that both must agree before a file is taken away.
Scope Stricter(Scope one, Scope other) {
  if (!one.treatment || !other.treatment) return one.treatment ? one : other;
  if (!one.treatment->enforce) std::swap(one, other);
  one.exempt = nullptr;
  one.treatment->timeout = std::max(one.treatment->timeout, other.treatment->timeout);
  one.treatment->max_file_size = StricterLimit(*one.treatment, *other.treatment);
  one.treatment->denying_fallbacks.bits |= other.treatment->denying_fallbacks.bits;
  one.treatment->quarantine = one.treatment->quarantine && other.treatment->quarantine;
  if (other.treatment->enforce && !other.treatment->rechecks) one.treatment->rechecks = false;
  one.treatment->encrypted_falls_back =
      one.treatment->encrypted_falls_back && other.treatment->encrypted_falls_back;
  if (one.treatment->on_unscannable != other.treatment->on_unscannable)
    one.treatment->on_unscannable = OnUnscannable::kNotify;
  return one;
}

}  // namespace

Scope ScopeOfName(const Rules& rules, const std::string& path, Access access) {
  Scope scope;
  scope.path = path;
  scope.watch = rules.WatchOver(path);
  if (!scope.watch) return scope;
  scope.exempt = &scope.watch->exempt;
  size_t index = 0;
  for (const auto* patterns : {&rules.excluded_paths, &scope.watch->excluded_paths}) {
    for (const std::string& pattern : *patterns) {
      if (MatchGlob(pattern, path)) {
        scope.excluded_by = index;
        return scope;
      }
      index++;
    }
  }
  if (scope.watch->treatment.events.Has(access)) scope.treatment = scope.watch->treatment;
  return scope;
}

Scope ScopeOfPath(const Rules& rules, const std::string& path, uint64_t mount_id, Access access) {
  Scope scope = ScopeOfName(rules, path, access);
  const auto [filesystem, mount] = FindMount(rules, mount_id);
  if (!scope.watch && mount && filesystem->mounts.size() > 1 && IsWithin(path, mount->point)) {
    for (const std::string& alias : AliasesOf(*filesystem, *mount, path)) {
      Scope other = ScopeOfName(rules, alias, access);
      if (other.watch) scope = std::move(other);
      if (scope.treatment) break;
    }
  }
  scope.filesystem = filesystem;
  return scope;
}

Scope ScopeOfUnplaced(const Filesystem& filesystem, Access access) {
  Scope scope = Outside(filesystem, "");
  if (filesystem.strictest.events.Has(access)) scope.treatment = filesystem.strictest;
  scope.exempt = &filesystem.exempt;
  return scope;
}

Scope ScopeOfSharedWrite(const Rules& rules, Scope scope, const FileState& file) {
  if (file.links < 2 || !scope.watch || !scope.filesystem ||
      scope.filesystem->shared_write_size == 0)
    return scope;
  scope.exempt = &scope.filesystem->exempt;
  if (scope.excluded_by >= rules.excluded_paths.size() &&
      scope.watch->treatment.events.Has(Access::kWrite)) {
    // It is reported, but this name is not to be touched.
    scope.treatment = scope.watch->treatment;
    scope.treatment->quarantine = false;
    scope.treatment->on_unscannable = OnUnscannable::kLog;
  }
  if (scope.treatment) {
    uint64_t& limit = scope.treatment->max_file_size;
    limit = std::max(limit, scope.filesystem->shared_write_size);
  }
  return scope;
}

const Exempt* ExemptAt(const Rules& rules, const std::vector<std::string>& names, bool directory) {
  const Exempt* shared = nullptr;
  const auto agrees = [&](const Watch& watch) {
    if (!watch.treatment.events.Has(Access::kWrite)) return true;
    if (!shared) shared = &watch.exempt;
    return *shared == watch.exempt;
  };
  for (const std::string& name : names) {
    if (const Watch* watch = rules.WatchOver(name); watch && !agrees(*watch)) return nullptr;
    const std::string prefix = name + "/";
    for (auto below = rules.watch_at.lower_bound(prefix);
         directory && below != rules.watch_at.end() && below->first.starts_with(prefix); ++below) {
      if (!agrees(rules.watches[below->second])) return nullptr;
    }
  }
  return shared;
}

Scope ScopeOfEntry(const Rules& rules, const Filesystem& filesystem, const Handle& directory,
                   const std::string& name, Access access) {
  const Located parent = Locate(filesystem, directory);
  if (parent.result == Located::Result::kFound) {
    return ScopeOfFound(rules, parent.path + "/" + name, *parent.mount, access);
  }
  if (parent.result != Located::Result::kNotInOurView) return ScopeOfUnplaced(filesystem, access);
  // The entry itself may be bound into our view.
  for (const Mount& mount : filesystem.mounts) {
    if (!mount.watched || !mount.root.ends_with("/" + name)) continue;
    const Fd top = OpenTopOf(mount);
    if (top && CachedStateOf(top.get()).regular)
      return ScopeOfPath(rules, mount.point, mount.id, access);
  }
  return Outside(filesystem, "");
}

Scope ScopeOfFile(const Rules& rules, uint32_t lane, int fd, const FileState& state, Access access,
                  pid_t thread) {
  const std::string path = PathOf(fd, state);
  // An open through the NFS server may have no name at all.
  const bool named = path.size() > 1 && path.front() == '/';
  const auto [own, mount] = FindMount(rules, state.mount_id);
  if (mount && named && IsWithin(path, mount->point)) {
    return ScopeOfPath(rules, path, state.mount_id, access);
  }

  const ForeignFile foreign{state, path, !own && named ? Handle::Of(fd) : Handle(), thread};
  Scope unplaced;
  for (const Filesystem* filesystem :
       own ? std::vector{own} : Candidates(rules, lane, state.id.device)) {
    if (foreign.handle) {
      if (std::optional<Scope> scope = ScopeByHandle(rules, *filesystem, foreign, access)) {
        return std::move(*scope);
      }
    }
    unplaced = Stricter(std::move(unplaced), ScopeOfUnplaced(*filesystem, access));
  }
  unplaced.path = path;
  unplaced.placed = false;
  return unplaced;
}

}  // namespace fangate
