// One event of a listener. Each fact about it is asked of the kernel at most once.
#pragma once

#include "gate/lane_context.h"
#include "scope/scope.h"

namespace fangate {

class Hearing {
 public:
  Hearing(const LaneContext& lane, const HandleEvent& event, const Filesystem& filesystem);
  Hearing(const LaneContext& lane, const Event& event);

  // Its state is not known if the file has gone. Only an event's own descriptor can be read.
  FileProbe& Probe();
  bool IsGone() { return !Probe().state.known && stale_; }
  const Scope& Place(Access access);

  // Empty if the event did not name it.
  const Handle& directory() const { return named_ ? named_->directory : handle_of_none_; }
  const Handle& handle() { return named_ ? named_->file : Probe().handle; }
  std::shared_ptr<OpenFile> readable_file() const { return named_ ? nullptr : file_; }

  uint64_t mask;
  pid_t pid;
  uint64_t key = 0;

 private:
  const LaneContext& lane_;
  const HandleEvent* named_ = nullptr;
  const Filesystem* filesystem_ = nullptr;
  const Handle handle_of_none_;
  std::shared_ptr<OpenFile> file_;
  bool stale_ = false;
  std::optional<FileProbe> probe_;
  std::optional<std::pair<Access, Scope>> scope_;
};

}  // namespace fangate
