#include "flood_control.h"

namespace fangate {
namespace {

constexpr size_t kLongQueue = 16384;
constexpr size_t kBatchesBetweenLooks = 64;  // The kernel walks the queue to measure it.
constexpr size_t kMaxSilenced = 16;          // Each holds a descriptor.
constexpr std::chrono::seconds kQuiet(1);

}  // namespace

void FloodControl::CountBatch(size_t events) {
  if (events < Group::kBatch || full_batches_++ % kBatchesBetweenLooks != 0) return;
  if (group_.Queued() > kLongQueue) resume_ = Clock::now() + kQuiet;
}

void FloodControl::Shed(const Event& close, uint64_t device) {
  if (silenced_.size() >= kMaxSilenced || silenced_.contains(device)) return;
  if (group_.Mark(FAN_MARK_REMOVE | FAN_MARK_FILESYSTEM, FAN_CLOSE_WRITE, close.file->get())) {
    silenced_[device] = close.file;
  }
}

bool FloodControl::Resume() {
  if (!resume_ || Clock::now() < *resume_) return false;
  for (const auto& [device, file] : silenced_) {
    if (!group_.Mark(FAN_MARK_ADD | FAN_MARK_FILESYSTEM, FAN_CLOSE_WRITE, file->get())) {
      resume_ = Clock::now() + kQuiet;
      return false;
    }
  }
  silenced_.clear();
  resume_.reset();
  return true;
}

}  // namespace fangate
