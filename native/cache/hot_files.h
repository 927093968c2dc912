// The files that a lane has seen most of lately, to be scanned again ahead of their next opener
// once the signatures have changed. It holds handles, and so only local files.
#pragma once

#include <optional>
#include <unordered_map>
#include <vector>

#include "sys/handle.h"

namespace fangate {

class HotFiles {
 public:
  struct File {
    Handle handle;
    uint64_t device = 0;  // Of its filesystem.
    Clock::time_point used;
    uint32_t uses = 0;
  };

  // Returns false if the file is not listed.
  bool Count(uint64_t key, uint32_t uses);
  void Add(uint64_t key, const Handle& handle, uint64_t device);
  void Erase(uint64_t key) { files_.erase(key); }

  // Lines up the files that were used within `age`, for TakeHottest.
  void LineUp(Clock::duration age);
  std::optional<File> TakeHottest();

 private:
  std::unordered_map<uint64_t, File> files_;
  std::vector<std::pair<uint32_t, uint64_t>> line_;  // Uses and keys, the hottest last.
};

}  // namespace fangate
