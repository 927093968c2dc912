// Keeps the events that were placed outside the watches, since a later one may show that their
// directory lay in a watch at the time.
#pragma once

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "sys/handle.h"

namespace fangate {

// A file or directory has got a name, or lost one.
struct Move {
  uint64_t device = 0;
  Handle handle;
  bool directory = false;
  pid_t mover = 0;
  uint64_t event = 0;  // Its number, in the order of reading.
  std::string name{};
  bool came = false;
  bool presumed = false;  // The name may not be the one that it had.
};

class Strays {
 public:
  void Add(Move move);

  bool HasBelow(const std::string& directory) const;

  // Removes those from below `directory`, and gives them in order, as if they lay below `as`.
  std::vector<Move> TakeBelow(const std::string& directory, const std::string& as);

  // Makes the names of all that are here presumed.
  void Doubt() { doubts_++; }

  // Forgets those that were here at the last call.
  void Age();

  bool empty() const { return moves_.empty(); }

 private:
  struct Stray {
    Move move;
    uint64_t doubts = 0;
    bool old = false;
  };

  std::multimap<std::string, Stray> moves_;
  size_t young_bytes_ = 0;
  uint64_t doubts_ = 0;
};

}  // namespace fangate
