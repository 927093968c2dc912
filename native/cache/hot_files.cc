#include "cache/hot_files.h"

#include <algorithm>

namespace fangate {

bool HotFiles::Count(uint64_t key, uint32_t uses) {
  constexpr uint32_t kMaxUses = 1U << 16U;
  const auto found = files_.find(key);
  if (found == files_.end()) return false;
  found->second.uses = std::min(found->second.uses + uses, kMaxUses);
  found->second.used = Clock::now();
  return true;
}

void HotFiles::Add(uint64_t key, const Handle& handle, uint64_t device) {
  constexpr size_t kMaxHotFiles = 16384;
  // Halving drops the files that were used once, as by a backup, and lets old heat fade.
  if (files_.size() >= kMaxHotFiles) {
    while (files_.size() > kMaxHotFiles * 3 / 4) {
      for (auto each = files_.begin(); each != files_.end();)
        each = (each->second.uses /= 2) == 0 ? files_.erase(each) : std::next(each);
    }
  }
  files_[key] = {handle, device, Clock::now(), 1};
}

void HotFiles::LineUp(Clock::duration age) {
  const Clock::time_point now = Clock::now();
  line_.clear();
  for (const auto& [key, file] : files_) {
    if (now - file.used < age) line_.emplace_back(file.uses, key);
  }
  std::sort(line_.begin(), line_.end());
}

std::optional<HotFiles::File> HotFiles::TakeHottest() {
  while (!line_.empty()) {
    const auto found = files_.find(line_.back().second);
    line_.pop_back();
    if (found != files_.end()) return found->second;
  }
  return std::nullopt;
}

}  // namespace fangate
