#include "gate/closes.h"

#include "threads/worker.h"

namespace fangate {

bool Closes::Mark(bool on, int top) {
  if (lane_.kind == LaneKind::kRemote) return false;  // It keeps no verdicts.
  if (!on) {
    for (const SharedGroup& group : groups()) group->MarkFilesystem(0, top);
    return false;
  }
  if (lane_.kind == LaneKind::kLocal && lane_.rules->features.directory_events) {
    if (!by_handle_) by_handle_ = std::make_shared<const Group>(FAN_CLASS_NOTIF | FAN_REPORT_FID);
    if (by_handle_->MarkFilesystem(FAN_CLOSE_WRITE, top)) return true;
  }
  if (!by_descriptor_)
    by_descriptor_ = std::make_shared<const Group>(FAN_CLASS_NOTIF | lane_.ErrorFlag());
  if (!by_descriptor_->MarkFilesystem(FAN_CLOSE_WRITE, top)) Check(-1, "fanotify_mark");
  return false;
}

std::vector<SharedGroup> Closes::groups() const {
  std::vector<SharedGroup> groups = {by_handle_, by_descriptor_};
  std::erase(groups, nullptr);
  return groups;
}

bool Closes::Read(const std::function<void(uint64_t)>& each) {
  // Twice the kernel's usual bound. Writers who keep ahead of us for so long have won.
  constexpr size_t kMaxEvents = 32768;
  bool whole = true;
  size_t count = 0;
  for (size_t read = by_handle_ ? 1 : 0; read > 0 && count < kMaxEvents; count += read) {
    read = by_handle_->ReadHandleEvents([&](const HandleEvent& close) {
      if (close.file) each(close.file.Key());
      whole = whole && close.file;
    });
  }
  if (count > 0) deaf_until_ = Clock::now() + std::chrono::milliseconds(5);

  for (size_t read = by_descriptor_ ? Group::kBatch : 0;
       read == Group::kBatch && count < kMaxEvents; count += read) {
    by_descriptor_->ReadEvents(batch_);
    for (const Event& close : batch_) {
      if (close.file) each(lane_.Probe(*close.file).key);
      whole = whole && close.file;
    }
    read = batch_.size();
    batch_.clear();
    Worker::NoteProgress();
  }
  return whole && count < kMaxEvents;
}

}  // namespace fangate
