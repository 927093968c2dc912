// The tables that TypeScript compiles from the policy and the mounts (src/coverage/rules.ts).
// They never change once made: a new set replaces the old one whole.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "protocol/words.h"
#include "sys/fd.h"
#include "sys/kernel_features.h"

namespace fangate {

// What a watch does with the files in it.
struct Treatment {
  Set<Access> events;
  Set<Reason> denying_fallbacks;
  bool enforce = false;
  bool quarantine = false;
};

struct Watch {
  std::string path;
  Treatment treatment;
};

// The directory `root` of a filesystem appears at `point`. Here and in Watch, "/" is written "".
struct Mount {
  uint64_t id = 0;
  std::string root;
  std::string point;
};

struct Filesystem {
  uint64_t device = 0;
  uint64_t fsid = 0;  // By which handle events name it. Known on the local lane, once marked.
  uint32_t lane = 0;
  bool has_subvolumes = false;  // Its files may carry other device numbers.
  bool gates_opens = false;     // If not, a writer's open goes unseen.
  Treatment strictest;          // For a file that cannot be placed in the tree.
  std::vector<Mount> mounts;

  bool MayHold(uint64_t file_device) const { return device == file_device || has_subvolumes; }
};

struct Rules {
  std::vector<Watch> watches;  // Longest path first.
  std::vector<Filesystem> filesystems;
  std::vector<std::string> excluded_paths;

  std::vector<std::string> exempt_executables;
  std::vector<std::string> scanner_executables;
  std::vector<int64_t> exempt_uids;
  std::vector<pid_t> scanner_pids;
  std::string scanner_name;  // How a scanner's process is called, if its children are exempt.
  std::vector<std::string> recovery_cgroups;  // One that ends in a slash stands for all below it.

  std::optional<Outcome> no_scanner;  // Set while no scanner is up.
  Clock::duration timeout{};
  uint64_t max_file_size = 0;
  uint64_t descriptor_budget = 0;

  size_t local_cache_entries = 0;
  size_t overlay_cache_entries = 0;  // For each overlay.
  Clock::duration cache_max_age{};
  bool kernel_cache = false;

  bool tracing = false;
  Features features;

  bool Covers(uint64_t file_device) const {
    return std::any_of(filesystems.begin(), filesystems.end(),
                       [=](const Filesystem& each) { return each.MayHold(file_device); });
  }
};

using SharedRules = std::shared_ptr<const Rules>;

}  // namespace fangate
