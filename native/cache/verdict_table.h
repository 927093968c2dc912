// One lane's verdicts: a bounded table that holds numbers only, never a descriptor or an inode.
// It stores what it is given. Whether a verdict may be kept or believed is for LaneCache to say.
//
// An entry's key is all that the event of a close tells of a file. Two files may share one.
#pragma once

#include <deque>
#include <memory>
#include <vector>

#include "protocol/counters.h"
#include "sys/file.h"

namespace fangate {

class VerdictTable {
 public:
  struct Entry {
    uint64_t key = 0;
    FileId id;
    Stamp stamp;
    Clock::time_point scanned;
    std::unique_ptr<const Outcome> found;  // Null where there is no more to say than `verdict`.
    uint32_t next = 0;
    Reason verdict = Reason::kClean;
    bool used = false;
    bool outdated = false;  // It was clean under signatures that have been replaced since.
  };

  explicit VerdictTable(Counters& counters) : counters_(counters) {}
  VerdictTable(const VerdictTable&) = delete;
  ~VerdictTable() { Clear(); }

  // Valid until the next change. Without an id, any entry with that key.
  const Entry* Find(uint64_t key, const FileId* id = nullptr);

  void Store(uint64_t key, const FileState& file, const Outcome& outcome,
             Clock::time_point scanned);
  void Erase(uint64_t key, const FileId* id = nullptr);
  void Clear();

  // Keeps the clean verdicts, as outdated ones, and erases the others.
  void Outdate();

  // All tables share the capacity. Once it is used up, those with more than an equal part give way.
  void SetCapacity(size_t capacity) { capacity_ = capacity; }
  void GiveWay(size_t coming = 0);

  template <class Predicate>
  void EraseIf(Predicate doomed) {
    for (size_t at = entries_.size(); at-- > 0;) {
      if (doomed(entries_[at].id)) EraseAt(at);
    }
  }

 private:
  static constexpr uint32_t kNone = UINT32_MAX;

  // The link in a bucket's chain that holds the entry's index, or the kNone that ends the chain.
  uint32_t& LinkOf(uint64_t key, const FileId* id);
  void EraseAt(size_t index);
  void Rehash();

  Counters& counters_;
  std::deque<Entry> entries_;  // Without holes: the last entry fills the place of an erased one.
  std::vector<uint32_t> buckets_ = std::vector<uint32_t>(256, kNone);
  size_t capacity_ = 0;
  size_t hand_ = 0;
};

}  // namespace fangate
