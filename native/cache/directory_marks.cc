#include "cache/directory_marks.h"

#include <cerrno>

#include "sys/faults.h"
#include "sys/process.h"

namespace fangate {
namespace {

constexpr unsigned kIgnore = FAN_MARK_IGNORE | FAN_MARK_IGNORED_SURV_MODIFY;

// A watch that would rather deny than not know must not have a moment in which a user's open
// passes.
bool IsForRootOnly(const Filesystem& filesystem) {
  return filesystem.strictest.denying_fallbacks.bits != 0;
}

// Whether a lineage that ends at `root` still ends at a mount's top, and below no watched one.
bool IsHighest(const Filesystem& filesystem, const std::string& root) {
  const auto is_there = [&](const Mount& mount) { return mount.root == root; };
  const auto is_above = [&](const Mount& mount) {
    return mount.watched && mount.root != root && IsWithin(root, mount.root);
  };
  const std::vector<Mount>& mounts = filesystem.mounts;
  return root.empty() || (std::any_of(mounts.begin(), mounts.end(), is_there) &&
                          std::none_of(mounts.begin(), mounts.end(), is_above));
}

}  // namespace

// In a container the rest of the filesystem is out of our view, but seldom out of process 1's.
DirectoryMarks::Place DirectoryMarks::Reach(const Filesystem& filesystem, const Handle& handle,
                                            const std::string& path) {
  Located located = Locate(filesystem, handle);
  if (located.file) return {std::move(located.file), located.mount};
  if (filesystem.outer_mounts.empty()) return {};
  const Fd root = OpenRootOf(1);
  Fd outer = root ? OpenWithoutWaiting(path, O_PATH, root.get()) : Fd();
  const FileState state = outer ? CachedStateOf(outer.get()) : FileState();
  for (const Mount& mount : filesystem.outer_mounts) {
    if (state.known && state.mount_id == mount.id && state.id == located.id)
      return {std::move(outer), &mount};
  }
  return {};
}

bool DirectoryMarks::Offer(const Rules& rules, const Filesystem& filesystem, const Handle& handle,
                           const std::string& path) {
  const Place place = Reach(filesystem, handle, path);
  if (!place.directory || !IsHighest(filesystem, place.mount->root)) return false;
  const int directory = place.directory.get();
  const bool root_only = IsForRootOnly(filesystem);
  const auto qualifies = [&](const std::optional<Lineage>& lineage) {
    return lineage && scope_.MayIgnore(rules, filesystem, *lineage);
  };
  if (!qualifies(
          LineageOf(directory, *place.mount, root_only, [](int, uint64_t) { return true; }))) {
    return false;
  }

  // Again, listening first: a move is then either seen here or comes through the feed.
  const uint64_t changes =
      FAN_MOVE_SELF | FAN_DELETE_SELF | FAN_ONDIR | (root_only ? FAN_ATTRIB : 0);
  const auto listen = [&](int step, uint64_t key) {
    listened_.insert(key);
    return changes_.Listen(step, CachedStateOf(step).id.device, changes);
  };
  std::optional<Lineage> lineage = LineageOf(directory, *place.mount, root_only, listen);
  if (!lineage || !qualifies(lineage)) return false;
  if (!groups_.Mark(FAN_MARK_ADD | kIgnore, groups_.EventsUnder(rules) | FAN_EVENT_ON_CHILD,
                    directory, filesystem.has_subvolumes)) {
    counters_.CountFailure(Failure::kIgnoreMark);
    return false;
  }
  Directory marked{filesystem.generation, handle, std::move(*lineage), place.mount->root,
                   root_only};
  if (marked_.insert_or_assign({filesystem.generation, handle.Key()}, std::move(marked)).second) {
    counters_.ignored_directories++;
  }
  return true;
}

bool DirectoryMarks::Configure(const Rules& old, const Rules& rules, Outbox& outbox) {
  const bool same_tables = old.watches == rules.watches && old.filesystems == rules.filesystems &&
                           old.excluded_paths == rules.excluded_paths;
  if (same_tables && old.mount_changes == rules.mount_changes) return true;
  if (!scope_.ForgetReplacedMounts(rules) && same_tables) return true;
  scope_.TakeSingleFiles();
  const bool withdrawn = WithdrawIf(
      rules, Extent::kDirectory, [&](const Filesystem& filesystem, const Directory& each) {
        return !scope_.MayIgnore(rules, filesystem, each.lineage) ||
               (IsForRootOnly(filesystem) && !each.root_only) || !IsHighest(filesystem, each.root);
      });
  for (const auto& [device, path] : scope_.TakeSingleFiles()) {
    outbox.SendWanted({.cause = Cause::kUnheard, .device = device, .path = path});
  }
  // Orphans do no harm until their filesystem is back, and mostly it has been unmounted.
  const auto is_new = [&](const Filesystem& each) {
    return each.IsOn(lane_) && !FilesystemOf(old, each.generation);
  };
  return withdrawn &&
         !(has_orphans_ && std::any_of(rules.filesystems.begin(), rules.filesystems.end(), is_new));
}

bool DirectoryMarks::OnChanged(const Rules& rules, const std::unordered_set<uint64_t>& keys) {
  if (IsInjected(Fault::kKeepDirectoryMarks)) return true;
  return WithdrawIf(rules, Extent::kTree, [&](const Filesystem&, const Directory& each) {
    const std::vector<uint64_t>& lineage = each.lineage.keys;
    return std::any_of(lineage.begin(), lineage.end(),
                       [&](uint64_t key) { return keys.contains(key); });
  });
}

// It takes no look at the filesystem, which the same program may be about to unmount.
void DirectoryMarks::OnDeleted(const Rules& rules, const HandleEvent& deletion) {
  std::vector<uint64_t> exact;
  std::vector<uint64_t> possible;
  for (const Filesystem& each : rules.filesystems) {
    if (!each.IsOn(lane_) || !each.MayHaveId(deletion.filesystem_id)) continue;
    (each.fsid == deletion.filesystem_id ? exact : possible).push_back(each.generation);
  }
  const std::vector<uint64_t>& generations = exact.empty() ? possible : exact;
  if (generations.size() != 1) return;
  const uint64_t key = deletion.file.Key();
  counters_.ignored_directories -= marked_.erase({generations.front(), key});
  listened_.erase(key);
}

bool DirectoryMarks::WithdrawIf(
    const Rules& rules, Extent extent,
    const std::function<bool(const Filesystem&, const Directory&)>& doomed) {
  constexpr size_t kQuickerToFlush = 500;
  size_t count = 0;
  bool withdrawn = true;
  counters_.ignored_directories -= std::erase_if(marked_, [&](const auto& entry) {
    const Directory& each = entry.second;
    const Filesystem* filesystem = FilesystemOf(rules, each.generation);
    if (!filesystem) return has_orphans_ = true;
    if (!doomed(*filesystem, each)) return false;
    unmarked_.emplace_back(each).extent = extent;
    withdrawn = withdrawn && ++count < kQuickerToFlush;
    if (!withdrawn) return true;
    const Fd directory = OpenByHandle(*filesystem, each.handle);
    withdrawn = directory
                    ? groups_.Mark(FAN_MARK_REMOVE | kIgnore, groups_.events | FAN_EVENT_ON_CHILD,
                                   directory.get(), true) ||
                          errno == ENOENT
                    : errno == ESTALE;
    return true;
  });
  return withdrawn;
}

void DirectoryMarks::OnFlushed(bool restore) {
  for (auto& [key, each] : marked_) unmarked_.emplace_back(std::move(each)).restore = restore;
  counters_.ignored_directories -= marked_.size();
  marked_.clear();
  listened_.clear();
  has_orphans_ = false;
}

void DirectoryMarks::LookAgain(const Rules& rules, Outbox& outbox) {
  for (int left = 32; left > 0 && !unmarked_.empty(); left--, unmarked_.pop_front()) {
    const Directory& each = unmarked_.front();
    const Filesystem* filesystem = FilesystemOf(rules, each.generation);
    if (!filesystem) continue;
    const Place place = Reach(*filesystem, each.handle, each.lineage.path);
    if (!place.directory) continue;
    // One that lies too deep for a lineage still has a path.
    const Lineage lineage =
        LineageOf(place.directory.get(), *place.mount, false, [](int, uint64_t) {
          return true;
        }).value_or(Lineage());
    std::optional<std::string> name = scope_.WatchedName(rules, *filesystem, lineage);
    if (lineage.keys.empty()) name = TargetOf(place.directory.get());
    if (name) {
      const std::string path = name->empty() ? "/" : *name;
      outbox.SendWanted({.cause = Cause::kUnheard,
                         .extent = each.extent,
                         .device = filesystem->device,
                         .handle = each.handle.bytes(),
                         .path = path});
    } else if (each.restore && rules.marks_directories && !full()) {
      Offer(rules, *filesystem, each.handle, lineage.path);
    }
  }
}

const Filesystem* DirectoryMarks::FilesystemOf(const Rules& rules, uint64_t generation) const {
  for (const Filesystem& filesystem : rules.filesystems) {
    if (filesystem.generation == generation && filesystem.IsOn(lane_)) return &filesystem;
  }
  return nullptr;
}

}  // namespace fangate
