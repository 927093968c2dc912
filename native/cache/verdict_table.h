// One lane's verdicts: a bounded table that holds numbers only, never a descriptor or an inode.
// It stores what it is given. Whether a verdict may be kept or believed is for LaneCache to say.
#pragma once

#include <atomic>
#include <deque>
#include <memory>
#include <vector>

#include "protocol/words.h"
#include "sys/fd.h"
#include "sys/file.h"

namespace fangate {

class VerdictTable {
 public:
  struct Entry {
    FileId id;
    Stamp stamp;
    Clock::time_point scanned;
    std::unique_ptr<std::string> signature;
    uint32_t next = 0;
    Reason verdict = Reason::kClean;
    bool used = false;
  };

  explicit VerdictTable(std::atomic<uint64_t>& total) : total_(total) {}
  VerdictTable(const VerdictTable&) = delete;
  ~VerdictTable() { total_ -= entries_.size(); }

  // Valid until the next change.
  const Entry* Find(const FileId& id);

  void Store(const FileState& file, const Outcome& outcome, Clock::time_point scanned);
  void Erase(const FileId& id);
  void Clear();
  void SetCapacity(size_t capacity);

  template <class Predicate>
  void EraseIf(Predicate doomed) {
    for (size_t at = entries_.size(); at-- > 0;) {
      if (doomed(entries_[at].id)) Erase(FileId(entries_[at].id));
    }
  }

 private:
  static constexpr uint32_t kNone = UINT32_MAX;

  // The link in a bucket's chain that holds the entry's index, or the kNone that ends the chain.
  uint32_t& LinkOf(const FileId& id);
  void EvictOne();
  void Rehash();

  std::atomic<uint64_t>& total_;
  std::deque<Entry> entries_;  // Without holes: the last entry fills the place of an erased one.
  std::vector<uint32_t> buckets_ = std::vector<uint32_t>(256, kNone);
  size_t capacity_ = 0;
  size_t hand_ = 0;
};

}  // namespace fangate
