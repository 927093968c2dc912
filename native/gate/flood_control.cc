#include "gate/flood_control.h"

#include "scope/scope.h"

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
    if (lane_.kind != LaneKind::kRemote)
      close.file->CloseThrough(lane_.closer, OpenFile::When::kAlways);
  }
}

bool FloodControl::Resume() {
  if (!resume_ || Clock::now() < *resume_) return false;
  for (const auto& [device, file] : silenced_) {
    if (!Unsilence(device, *file)) {
      resume_ = Clock::now() + kQuiet;
      return false;
    }
  }
  silenced_.clear();
  resume_.reset();
  return true;
}

bool FloodControl::Unsilence(uint64_t device, const Fd& file) const {
  constexpr unsigned kAdd = FAN_MARK_ADD | FAN_MARK_FILESYSTEM;
  if (lane_.kind == LaneKind::kLocal) {
    return !lane_.rules->Covers(device) || group_.Mark(kAdd, FAN_CLOSE_WRITE, file.get());
  }
  if (group_.Mark(kAdd, FAN_CLOSE_WRITE, file.get())) return true;
  // A file server can take the file away from under us.
  for (const Filesystem& filesystem : lane_.rules->filesystems) {
    if (filesystem.lane != lane_.id) continue;
    for (const Mount& mount : filesystem.mounts) {
      const Fd top = OpenTopOf(mount);
      if (top && group_.MarkPath(kAdd, FAN_CLOSE_WRITE, top.get())) return true;
    }
  }
  return false;
}

}  // namespace fangate
