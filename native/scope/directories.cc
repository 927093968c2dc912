#include "scope/directories.h"

#include <algorithm>

#include "scope/scope.h"

namespace fangate {
namespace {

bool OnlyRootCanMove(const FileState& entry, const FileState& parent) {
  return parent.only_root_can_write ||
         (parent.owned_by_root && parent.sticky && entry.owned_by_root);
}

// The last `count` components, each with its slash.
std::string EndOf(const std::string& path, size_t count) {
  size_t at = path.size();
  while (count-- > 0) at = path.rfind('/', at - 1);
  return path.substr(at);
}

}  // namespace

std::optional<Lineage> LineageOf(int directory, const Mount& mount, bool root_only,
                                 const std::function<bool(int, uint64_t key)>& visit) {
  constexpr ptrdiff_t kMaxDepth = 64;
  const auto path_now = [directory] {
    const std::string path = TargetOf(directory);
    return path == "/" ? "" : path.empty() ? "?" : path;
  };
  Lineage lineage{path_now(), {}};
  if (!IsWithin(lineage.path, mount.point)) return std::nullopt;
  const std::string below = lineage.path.substr(mount.point.size());
  const ptrdiff_t depth = std::count(below.begin(), below.end(), '/');
  if (depth > kMaxDepth) return std::nullopt;

  Fd step = Open(LinkTo(directory), O_PATH | O_DIRECTORY);
  FileState child;
  for (ptrdiff_t level = 0; level <= depth; level++) {
    // Going up can end on a mount that hides an ancestor.
    if (level > 0) step = Open(LinkTo(step.get()) + "/..", O_PATH);
    if (!step || CachedStateOf(step.get()).mount_id != mount.id) return std::nullopt;
    const Handle handle = Handle::Of(step.get());
    if (!handle || !visit(step.get(), handle.Key())) return std::nullopt;
    const FileState state = CachedStateOf(step.get());
    if (root_only && level > 0 && !OnlyRootCanMove(child, state)) return std::nullopt;
    lineage.keys.push_back(handle.Key());
    child = state;
  }
  if (!child.mount_top || path_now() != lineage.path) return std::nullopt;
  return lineage;
}

std::optional<std::string> DirectoryScope::WatchedName(const Rules& rules,
                                                       const Filesystem& filesystem,
                                                       const Lineage& lineage) {
  for (const std::string& name : NamesOf(rules, filesystem, lineage).paths) {
    if (Concerns(rules, filesystem, name)) return name;
  }
  return std::nullopt;
}

bool DirectoryScope::MayIgnore(const Rules& rules, const Filesystem& filesystem,
                               const Lineage& lineage) {
  const auto matters = [&](const std::string& name) {
    return Concerns(rules, filesystem, name) ||
           (rules.tracing && ScopeOfName(rules, name + "/", Access::kOpen).watch);
  };
  const Names names = NamesOf(rules, filesystem, lineage);
  return names.whole && std::none_of(names.paths.begin(), names.paths.end(), matters);
}

DirectoryScope::Names DirectoryScope::NamesOf(const Rules& rules, const Filesystem& filesystem,
                                              const Lineage& lineage) {
  Names names;
  for (const Mount& mount : filesystem.mounts) {
    if (!mount.watched) continue;
    const Top* top = TopOf(filesystem, mount);
    // A single file that is bound into a watch could be moved to any directory.
    if (!top || !top->directory) {
      const Scope scope = ScopeOfName(rules, mount.point, Access::kOpen);
      names.whole = names.whole && top && scope.excluded_by;
      continue;
    }
    const auto found = std::find(lineage.keys.begin(), lineage.keys.end(), top->key);
    if (found != lineage.keys.end())
      names.paths.push_back(mount.point + EndOf(lineage.path, found - lineage.keys.begin()));
  }
  return names;
}

bool DirectoryScope::Concerns(const Rules& rules, const Filesystem& filesystem,
                              const std::string& name) const {
  // A pattern that matches an entry with no name matches every entry.
  for (const Access access : {Access::kOpen, Access::kExec, Access::kRead}) {
    const Scope scope = ScopeOfName(rules, name + "/", access);
    // A listener stays off the gate's directories. On many kernels, removing any group's mark
    // while an opener waits there lets other opens pass unasked.
    if (scope.treatment &&
        (role_ == LaneRole::kListener || filesystem.Assigns(role_, *scope.treatment, access))) {
      return true;
    }
  }
  return std::any_of(rules.watches.begin(), rules.watches.end(), [&](const Watch& watch) {
    return watch.is_file && DirectoryOf(watch.path) == name;
  });
}

const DirectoryScope::Top* DirectoryScope::TopOf(const Filesystem& filesystem, const Mount& mount) {
  for (const Top& top : tops_) {
    if (top.generation == filesystem.generation && top.mount == mount) return &top;
  }
  const Fd top = OpenTopOf(mount);
  const Handle handle = top ? Handle::Of(top.get()) : Handle();
  if (!handle) return nullptr;
  tops_.push_back({filesystem.generation, mount, handle.Key(), CachedStateOf(top.get()).directory});
  if (!tops_.back().directory) single_files_.push_back({filesystem.device, mount.point});
  return &tops_.back();
}

bool DirectoryScope::ForgetReplacedMounts(const Rules& rules) {
  const auto is_replaced = [&](const Top& top) {
    const auto [filesystem, mount] = FindMount(rules, top.mount.id);
    if (!mount || *mount != top.mount || filesystem->generation != top.generation) return true;
    if (mount->root.empty()) return false;
    const Fd now = OpenTopOf(*mount);
    // One that is missing has just changed again, and will bring us back.
    return now && Handle::Of(now.get()).Key() != top.key;
  };
  return std::erase_if(tops_, is_replaced) > 0;
}

}  // namespace fangate
