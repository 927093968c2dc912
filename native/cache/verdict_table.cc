#include "cache/verdict_table.h"

namespace fangate {

uint32_t& VerdictTable::LinkOf(uint64_t key, const FileId* id) {
  uint32_t* link = &buckets_[key & (buckets_.size() - 1)];
  while (*link != kNone && (entries_[*link].key != key || (id && entries_[*link].id != *id))) {
    link = &entries_[*link].next;
  }
  return *link;
}

const VerdictTable::Entry* VerdictTable::Find(uint64_t key, const FileId* id) {
  const uint32_t index = LinkOf(key, id);
  if (index == kNone) return nullptr;
  entries_[index].used = true;
  return &entries_[index];
}

void VerdictTable::Store(uint64_t key, const FileState& file, const Outcome& outcome,
                         Clock::time_point scanned) {
  if (capacity_ == 0) return;
  Erase(key, &file.id);
  counters_.cache_entries++;
  GiveWay(1);
  if (entries_.size() >= buckets_.size()) Rehash();
  if (entries_.empty()) counters_.cache_tables++;
  const bool bare = outcome.text.empty() && outcome.sha256.empty();
  auto found = bare ? nullptr : std::make_unique<const Outcome>(outcome);
  LinkOf(key, &file.id) = entries_.size();
  const bool outdated = outcome.reason == Reason::kRechecking;
  entries_.push_back({key, file.id, file.stamp, scanned, std::move(found), kNone,
                      outdated ? Reason::kClean : outcome.reason, false, outdated});
}

void VerdictTable::Erase(uint64_t key, const FileId* id) {
  for (uint32_t index = 0; (index = LinkOf(key, id)) != kNone;) EraseAt(index);
}

void VerdictTable::EraseAt(size_t index) {
  Entry& entry = entries_[index];
  LinkOf(entry.key, &entry.id) = entry.next;
  if (Entry& last = entries_.back(); &last != &entry) {
    LinkOf(last.key, &last.id) = index;
    entry = std::move(last);
  }
  entries_.pop_back();
  counters_.cache_entries--;
  if (entries_.empty()) counters_.cache_tables--;
}

void VerdictTable::Clear() {
  if (entries_.empty()) return;
  counters_.cache_entries -= entries_.size();
  counters_.cache_tables--;
  entries_.clear();
  buckets_.assign(buckets_.size(), kNone);
}

void VerdictTable::Outdate() {
  for (size_t at = entries_.size(); at-- > 0;) {
    entries_[at].outdated = true;
    if (entries_[at].verdict != Reason::kClean) EraseAt(at);
  }
}

// The clock algorithm: an entry that was used since the hand last passed gets another round.
void VerdictTable::GiveWay(size_t coming) {
  while (!entries_.empty() && counters_.cache_entries > capacity_ &&
         (entries_.size() + coming) * counters_.cache_tables > capacity_) {
    do {
      hand_ = (hand_ + 1) % entries_.size();
    } while (std::exchange(entries_[hand_].used, false));
    EraseAt(hand_);
  }
}

void VerdictTable::Rehash() {
  buckets_.assign(buckets_.size() * 2, kNone);
  for (uint32_t index = 0; index < entries_.size(); index++) {
    entries_[index].next = kNone;
    LinkOf(entries_[index].key, &entries_[index].id) = index;
  }
}

}  // namespace fangate
