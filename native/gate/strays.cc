#include "gate/strays.h"

#include <algorithm>

namespace fangate {

void Strays::Add(Move move) {
  // With short names, twice this holds about as many as the kernel's queue.
  constexpr size_t kMaxYoungBytes = size_t{2} << 20U;
  constexpr size_t kEntryBytes = 200;
  if (young_bytes_ > kMaxYoungBytes) Age();
  young_bytes_ += move.name.size() + kEntryBytes;
  std::string name = std::exchange(move.name, {});
  moves_.emplace(std::move(name), Stray{std::move(move), doubts_});
}

bool Strays::HasBelow(const std::string& directory) const {
  const std::string prefix = directory + "/";
  const auto first = moves_.lower_bound(prefix);
  return first != moves_.end() && first->first.starts_with(prefix);
}

std::vector<Move> Strays::TakeBelow(const std::string& directory, const std::string& as) {
  std::vector<Move> taken;
  const std::string prefix = directory + "/";
  auto each = moves_.lower_bound(prefix);
  for (; each != moves_.end() && each->first.starts_with(prefix); each = moves_.erase(each)) {
    Move& move = taken.emplace_back(std::move(each->second.move));
    move.name = as + each->first.substr(directory.size());
    move.presumed |= each->second.doubts != doubts_;
  }
  std::stable_sort(taken.begin(), taken.end(),
                   [](const Move& a, const Move& b) { return a.event < b.event; });
  return taken;
}

void Strays::Age() {
  young_bytes_ = 0;
  for (auto each = moves_.begin(); each != moves_.end();)
    each = std::exchange(each->second.old, true) ? moves_.erase(each) : std::next(each);
}

}  // namespace fangate
