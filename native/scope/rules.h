// The tables that TypeScript compiles from the policy and the mounts (src/coverage/rules.ts).
// They never change once made: a new set replaces the old one whole.
#pragma once

#include <algorithm>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "protocol/words.h"
#include "sys/fd.h"
#include "sys/file.h"
#include "sys/kernel_features.h"

namespace fangate {

// What a watch does with the files in it.
struct Treatment {
  Set<Access> events;
  Set<Reason> denying_fallbacks;
  bool enforce = false;
  bool quarantine = false;
  bool encrypted_falls_back = false;  // If not, an encrypted file is a detection.
  OnUnscannable on_unscannable = OnUnscannable::kLog;
  bool rechecks = false;  // An opener may go ahead on an earlier clean verdict.
  Clock::duration timeout{};
  uint64_t max_file_size = UINT64_MAX;

  bool operator==(const Treatment&) const = default;
  bool IsOversize(const FileState& file) const { return file.stamp.size > max_file_size; }
  bool IsGuarded() const { return enforce && denying_fallbacks.Has(Reason::kStopped); }
  bool DeniesOversize() const { return enforce && denying_fallbacks.Has(Reason::kOversize); }
  bool TakesUnscannable() const { return enforce && on_unscannable == OnUnscannable::kQuarantine; }
};

// The processes whose uses are not scanned.
struct Exempt {
  std::vector<std::string> executables;
  std::vector<int64_t> uids;

  bool operator==(const Exempt&) const = default;
};

struct Watch {
  std::string path;
  Treatment treatment;
  bool is_file = false;
  // Its own, beside those of the rules.
  std::vector<std::string> excluded_paths;
  Exempt exempt;

  bool operator==(const Watch&) const = default;
};

// The directory `root` of a filesystem appears at `point`. Here and in Watch, "/" is written "".
struct Mount {
  uint64_t id = 0;
  std::string root;
  std::string point;
  bool watched = false;  // No other mount hides it, and it holds a watch or lies in one.

  bool operator==(const Mount&) const = default;
};

struct Filesystem {
  uint64_t device = 0;
  uint64_t fsid = 0;        // By which handle events name it. Known for a local one, once marked.
  uint64_t generation = 0;  // Its own, where a later one may get its device and its mount ids.
  std::vector<int> lanes;
  bool has_subvolumes = false;  // Its files may carry other device numbers.
  Set<Access> gated;            // What a gate is marked for.
  Set<Access> heard;            // What a listener is marked for.
  Treatment strictest;          // For a file that cannot be placed in the tree.
  Exempt exempt;                // What each of its watches exempts, for such a file too.
  // If several watches of the policy scan its writes, the highest of their limits. Otherwise 0.
  uint64_t shared_write_size = 0;
  std::vector<Mount> mounts;        // The one that shows most of it first.
  std::vector<Mount> outer_mounts;  // Where process 1 sees all of it, if we do not.

  bool operator==(const Filesystem&) const = default;
  bool MayHold(uint64_t file_device) const { return device == file_device || has_subvolumes; }
  // Copies of one disk image share their id, and a subvolume has one of its own.
  bool MayHaveId(uint64_t id) const { return fsid != 0 && (fsid == id || has_subvolumes); }
  bool IsMonitored() const {
    return heard.Has(Access::kOpen) || heard.Has(Access::kExec) || heard.Has(Access::kRead);
  }
  bool IsOn(uint32_t lane) const {
    return std::find(lanes.begin(), lanes.end(), lane) != lanes.end();
  }

  // Whether an access is this role's to deal with. Each stands in while the other has no mark.
  bool Assigns(LaneRole role, const Treatment& treatment, Access access) const {
    if (role == LaneRole::kGate) return treatment.enforce || !heard.Has(access);
    return !treatment.enforce || !gated.Has(access);
  }
};

struct Rules {
  std::vector<Watch> watches;                           // Longest path first.
  std::map<std::string, size_t, std::less<>> watch_at;  // By path, the first of them that has it.
  std::vector<Filesystem> filesystems;
  // How often the mount table has changed. A mount can be replaced by one that looks the same.
  uint64_t mount_changes = 0;
  std::vector<std::string> excluded_paths;

  Exempt exempt;
  std::vector<std::string> scanner_executables;
  std::vector<pid_t> scanner_pids;
  std::string scanner_name;  // How a scanner's process is called, if its children are exempt.
  std::vector<std::string> recovery_cgroups;  // One that ends in a slash stands for all below it.

  std::optional<Outcome> no_scanner;  // Set while no scanner is up.
  // Above this some watch refuses a file however clean it is, so its place matters.
  uint64_t size_for_all = UINT64_MAX;
  bool allows_hashes = false;    // A file of any size may then turn out to be allowed.
  bool blocks_hashes = false;    // Or to be denied.
  bool knows_content = false;    // A verdict may be had with no scanner.
  std::string encrypted_prefix;  // Of the signatures that only say that a file is encrypted.
  uint64_t descriptor_budget = 0;

  size_t cache_entries = 0;  // For all lanes together.
  Clock::duration cache_max_age{};
  // Whether they may get marks of their own.
  bool marks_files = false;
  bool marks_directories = false;

  // In the guard. An opener waits, unscanned, until `no_scanner` is set to say what becomes of it.
  bool stands_in = false;
  // In a daemon that is about to stop. No file may keep or get a mark, not even a bare one.
  bool leaving = false;

  bool tracing = false;
  Features features;

  // Whether an opener may go ahead on an earlier verdict now. One that fails closed does so only
  // while there is a scanner to look again.
  bool LetsGoAhead(const Treatment& treatment) const {
    return treatment.enforce && treatment.rechecks && !leaving &&
           !(no_scanner && treatment.denying_fallbacks.Has(no_scanner->reason));
  }

  const Watch* WatchOver(std::string_view path) const {
    for (size_t end = path.size(); end != std::string_view::npos; end = path.rfind('/')) {
      path = path.substr(0, end);
      if (const auto at = watch_at.find(path); at != watch_at.end()) return &watches[at->second];
    }
    return nullptr;
  }

  bool AnyWatchHas(Access access) const {
    return std::any_of(watches.begin(), watches.end(),
                       [=](const Watch& watch) { return watch.treatment.events.Has(access); });
  }

  bool MayBeSubvolume(uint64_t file_device) const {
    return std::none_of(filesystems.begin(), filesystems.end(), [=](const Filesystem& each) {
      return each.device == file_device && !each.has_subvolumes;
    });
  }

  bool Covers(uint64_t file_device) const {
    return std::any_of(filesystems.begin(), filesystems.end(),
                       [=](const Filesystem& each) { return each.MayHold(file_device); });
  }
};

using SharedRules = std::shared_ptr<const Rules>;

}  // namespace fangate
