// A map that forgets its older half whenever it is full.
#pragma once

#include <unordered_map>
#include <utility>

namespace fangate {

// It keeps at least the last `kHalf` keys that were set.
template <class Key, class Value, size_t kHalf>
class Recent {
 public:
  Value* Find(const Key& key) {
    for (auto* half : {&newer_, &older_}) {
      if (const auto found = half->find(key); found != half->end()) return &found->second;
    }
    return nullptr;
  }

  void Set(const Key& key, Value value) {
    if (newer_.size() >= kHalf && !newer_.contains(key)) older_ = std::exchange(newer_, {});
    newer_.insert_or_assign(key, std::move(value));
  }

  bool empty() const { return newer_.empty(); }

 private:
  std::unordered_map<Key, Value> newer_;
  std::unordered_map<Key, Value> older_;
};

}  // namespace fangate
