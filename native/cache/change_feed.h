// Tells of changes to single files and directories, which end the kernel marks that rest on them.
#pragma once

#include <deque>
#include <unordered_map>

#include "sys/fanotify.h"

namespace fangate {

class ChangeFeed {
 public:
  ChangeFeed();

  // Readable while there are events.
  int fd() const { return ready_.get(); }

  // `file` lies on `device`, and may be opened with O_PATH. Returns false on failure.
  bool Listen(int file, uint64_t device, uint64_t mask);
  void StopListening(int file, uint64_t mask) const;

  void Read(const std::function<void(const HandleEvent&)>& each) const;

  // Stops listening to anything.
  void Flush();

 private:
  bool AddGroup();

  const Fd ready_;
  // A btrfs subvolume can share a group with nothing else, and before Linux 6.8 can have none.
  std::deque<Group> groups_;
  std::unordered_map<uint64_t, const Group*> by_device_;  // Null where no group would do.
};

}  // namespace fangate
