// A set of handles in a fixed space. The more it holds, the more others it seems to hold too.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "sys/handle.h"

namespace fangate {

class HandleFilter {
 public:
  void Add(const Handle& handle) {
    bits_.resize(kBits);
    bits_[BitOf(handle)] = true;
  }
  bool MayHave(const Handle& handle) const { return !bits_.empty() && bits_[BitOf(handle)]; }
  void Clear() { bits_.clear(); }

 private:
  static constexpr size_t kBits = size_t{1} << 20U;

  static size_t BitOf(const Handle& handle) {
    return std::hash<std::string>()(handle.bytes()) % kBits;
  }

  std::vector<bool> bits_;
};

}  // namespace fangate
