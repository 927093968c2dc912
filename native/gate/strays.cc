#include "gate/strays.h"

namespace fangate {
namespace {

// About as many as the kernel's queue holds, if their names are short.
constexpr size_t kMaxBytes = size_t{4} << 20U;

size_t BytesOf(const std::string& name) { return name.size() + 200; }

}  // namespace

void Strays::Add(Move move) {
  while (bytes_ > kMaxBytes) Age();
  bytes_ += BytesOf(move.name);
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
  for (; each != moves_.end() && each->first.starts_with(prefix); each = Erase(each)) {
    Move& move = taken.emplace_back(std::move(each->second.move));
    move.name = as + each->first.substr(directory.size());
    move.presumed |= each->second.doubts != doubts_;
  }
  return taken;
}

void Strays::Age() {
  for (auto each = moves_.begin(); each != moves_.end();)
    each = std::exchange(each->second.old, true) ? Erase(each) : std::next(each);
}

Strays::Moves::iterator Strays::Erase(Moves::iterator entry) {
  bytes_ -= BytesOf(entry->first);
  return moves_.erase(entry);
}

}  // namespace fangate
