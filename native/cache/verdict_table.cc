#include "cache/verdict_table.h"

namespace fangate {

uint32_t& VerdictTable::LinkOf(const FileId& id) {
  uint32_t* link = &buckets_[FileId::Hash()(id) & (buckets_.size() - 1)];
  while (*link != kNone && entries_[*link].id != id) link = &entries_[*link].next;
  return *link;
}

const VerdictTable::Entry* VerdictTable::Find(const FileId& id) {
  const uint32_t index = LinkOf(id);
  if (index == kNone) return nullptr;
  entries_[index].used = true;
  return &entries_[index];
}

void VerdictTable::Store(const FileState& file, const Outcome& outcome, Clock::time_point scanned) {
  if (capacity_ == 0) return;
  Erase(file.id);
  if (entries_.size() >= capacity_) EvictOne();
  if (entries_.size() >= buckets_.size()) Rehash();
  auto signature = outcome.text.empty() ? nullptr : std::make_unique<std::string>(outcome.text);
  LinkOf(file.id) = entries_.size();
  entries_.push_back({file.id, file.stamp, scanned, std::move(signature), kNone, outcome.reason});
  total_++;
}

void VerdictTable::Erase(const FileId& id) {
  uint32_t& link = LinkOf(id);
  const uint32_t index = link;
  if (index == kNone) return;
  link = entries_[index].next;
  if (index != entries_.size() - 1) {
    LinkOf(entries_.back().id) = index;
    entries_[index] = std::move(entries_.back());
  }
  entries_.pop_back();
  total_--;
}

void VerdictTable::Clear() {
  if (entries_.empty()) return;
  total_ -= entries_.size();
  entries_.clear();
  buckets_.assign(buckets_.size(), kNone);
}

void VerdictTable::SetCapacity(size_t capacity) {
  capacity_ = capacity;
  while (entries_.size() > capacity_) EvictOne();
}

// The clock algorithm: an entry that was used since the hand last passed gets another round.
void VerdictTable::EvictOne() {
  do {
    hand_ = (hand_ + 1) % entries_.size();
  } while (std::exchange(entries_[hand_].used, false));
  Erase(FileId(entries_[hand_].id));
}

void VerdictTable::Rehash() {
  buckets_.assign(buckets_.size() * 2, kNone);
  for (uint32_t index = 0; index < entries_.size(); index++) {
    entries_[index].next = kNone;
    LinkOf(entries_[index].id) = index;
  }
}

}  // namespace fangate
