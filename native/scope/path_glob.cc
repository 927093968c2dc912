#include "scope/path_glob.h"

#include <algorithm>
#include <utility>
#include <vector>

namespace fangate {
namespace {

bool ContinuesCharacter(char byte) { return (static_cast<unsigned char>(byte) & 0xc0U) == 0x80U; }

// The offsets in a path at which the pattern so far can end. Each method takes one more token.
class Ends {
 public:
  explicit Ends(std::string_view path) : path_(path), can_end_(path.size() + 1) { can_end_[0] = 1; }

  void Byte(char byte) {
    for (size_t at = path_.size(); at > 0; at--) Set(at, can_end_[at - 1] && path_[at - 1] == byte);
    can_end_[0] = 0;
  }

  void AnyCharacter() {
    for (size_t at = path_.size() + 1; at-- > 0;) {
      if (!std::exchange(can_end_[at], 0) || at == path_.size() || path_[at] == '/') continue;
      size_t end = at + 1;
      while (end < path_.size() && end < at + 4 && ContinuesCharacter(path_[end])) end++;
      can_end_[end] = 1;
    }
  }

  void AnyRun(bool across_slashes) {
    for (size_t at = 0; at < path_.size(); at++) {
      if (can_end_[at] && (across_slashes || path_[at] != '/')) can_end_[at + 1] = 1;
    }
  }

  void AnyDirectories() {
    bool started = false;
    for (size_t at = 0; at < path_.size(); at++) {
      started = started || can_end_[at];
      if (started && path_[at] == '/') can_end_[at + 1] = 1;
    }
  }

  bool AtComponentEnd() const {
    for (size_t at = 0; at < path_.size(); at++) {
      if (can_end_[at] && path_[at] == '/') return true;
    }
    return can_end_.back();
  }

 private:
  void Set(size_t at, bool value) { can_end_[at] = value ? 1 : 0; }

  std::string_view path_;
  std::vector<unsigned char> can_end_;
};

}  // namespace

bool MatchGlob(std::string_view pattern, std::string_view path) {
  size_t at = std::min(pattern.find_first_of("*?"), pattern.size());
  if (!path.starts_with(pattern.substr(0, at))) return false;

  Ends ends(path.substr(at));
  while (at < pattern.size()) {
    const size_t stars = std::min(pattern.find_first_not_of('*', at), pattern.size()) - at;
    const bool starts_component = at == 0 || pattern[at - 1] == '/';
    if (stars > 1 && starts_component && pattern.substr(at + stars).starts_with('/')) {
      ends.AnyDirectories();
      at++;
    } else if (stars > 0) {
      ends.AnyRun(stars > 1);
    } else if (pattern[at] == '?') {
      ends.AnyCharacter();
    } else {
      ends.Byte(pattern[at]);
    }
    at += std::max<size_t>(stars, 1);
  }
  return ends.AtComponentEnd();
}

}  // namespace fangate
