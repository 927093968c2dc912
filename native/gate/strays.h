// Keeps the moves that began outside the watches, for as long as a later event may show that their
// old directory lay in one at the time.
#pragma once

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "sys/handle.h"

namespace fangate {

// A file or directory has lost a name.
struct Move {
  uint64_t device = 0;
  Handle handle;
  bool directory = false;
  pid_t mover = 0;
  std::string name;
  bool presumed = false;  // The name may not be the one that it had.
};

class Strays {
 public:
  void Add(Move move) {
    // As many as the kernel's queue holds.
    constexpr size_t kMaxStrays = 16384;
    constexpr size_t kMaxBytes = 2 << 20U;
    if (moves_.size() >= kMaxStrays || bytes_ > kMaxBytes) Clear();
    bytes_ += move.name.size();
    std::string name = std::exchange(move.name, {});
    moves_.emplace(std::move(name), Stray{std::move(move), arrivals_});
  }

  // Removes those from below `directory`, and gives them the names that they would have below `as`.
  std::vector<Move> TakeBelow(const std::string& directory, const std::string& as) {
    std::vector<Move> taken;
    const std::string prefix = directory + "/";
    auto each = moves_.lower_bound(prefix);
    for (; each != moves_.end() && each->first.starts_with(prefix); each = moves_.erase(each)) {
      Move& move = taken.emplace_back(std::move(each->second.move));
      move.name = as + each->first.substr(directory.size());
      move.presumed |= each->second.arrivals != arrivals_;
      bytes_ -= each->first.size();
    }
    return taken;
  }

  // A directory has come into a watch. It may be the one that any of them had left before.
  void NoteArrival() { arrivals_++; }

  void Clear() {
    moves_.clear();
    bytes_ = 0;
  }
  bool empty() const { return moves_.empty(); }

 private:
  struct Stray {
    Move move;
    uint64_t arrivals;
  };

  std::multimap<std::string, Stray> moves_;
  size_t bytes_ = 0;
  uint64_t arrivals_ = 0;
};

}  // namespace fangate
