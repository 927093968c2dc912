#include "sys/ledger.h"

#include <sys/fanotify.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <iterator>

namespace fangate {

// A guard and a daemon of different releases share this: a change needs a new GUARD_PROTOCOL.
struct Ledger::Pages {
  std::array<fanotify_event_metadata, 32> batch;
  std::array<Entry, 16384> entries;  // By number. The descriptor budget keeps numbers lower.
};

Ledger::Ledger()
    : Ledger(Fd(Check(syscall(SYS_memfd_create, "ledger", MFD_CLOEXEC), "memfd_create"))) {}

Ledger::Ledger(Fd memory) : memory_(std::move(memory)) {
  Check(syscall(SYS_ftruncate, fd(), sizeof(Pages)), "ftruncate");
  void* mapped = mmap(nullptr, sizeof(Pages), PROT_READ | PROT_WRITE, MAP_SHARED, fd(), 0);
  Check(mapped == MAP_FAILED ? -1 : 0, "mmap");
  pages_ = static_cast<Pages*>(mapped);
}

Ledger::~Ledger() { munmap(pages_, sizeof(Pages)); }

std::span<char> Ledger::batch() {
  return {reinterpret_cast<char*>(pages_->batch.data()), sizeof pages_->batch};
}

void Ledger::PostBatch() {
  for (fanotify_event_metadata& event : pages_->batch) {
    if (event.event_len == 0) continue;
    Note({event.fd, event.pid, Fate::kUnknown});
    std::atomic_signal_fence(std::memory_order_seq_cst);  // It must be in one place or both.
    event.event_len = 0;
  }
}

void Ledger::Note(const Entry& entry) {
  if (static_cast<size_t>(entry.number) < pages_->entries.size())
    pages_->entries[entry.number] = entry;
}

std::vector<Ledger::Entry> Ledger::List() {
  PostBatch();
  std::vector<Entry> used;
  std::copy_if(pages_->entries.begin(), pages_->entries.end(), std::back_inserter(used),
               [](const Entry& each) { return each.fate != Fate::kNoEvent; });
  return used;
}

}  // namespace fangate
