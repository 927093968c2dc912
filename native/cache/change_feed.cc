#include "cache/change_feed.h"

#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <system_error>

namespace fangate {

ChangeFeed::ChangeFeed()
    : ready_(Check(syscall(SYS_epoll_create1, EPOLL_CLOEXEC), "epoll_create1")) {}

bool ChangeFeed::Listen(int file, uint64_t device, uint64_t mask) {
  if (const auto known = by_device_.find(device); known != by_device_.end()) {
    return known->second && known->second->MarkPath(FAN_MARK_ADD, mask, file);
  }
  const auto is_idle = [this](const Group& group) {
    return std::none_of(by_device_.begin(), by_device_.end(),
                        [&](const auto& each) { return each.second == &group; });
  };
  for (size_t at = 0; at < groups_.size() || AddGroup(); at++) {
    if (groups_[at].MarkPath(FAN_MARK_ADD, mask, file)) {
      by_device_[device] = &groups_[at];
      return true;
    }
    if (errno != EXDEV && errno != ENODEV && errno != EOPNOTSUPP) return false;
    if (is_idle(groups_[at])) break;
  }
  by_device_[device] = nullptr;
  return false;
}

void ChangeFeed::StopListening(int file, uint64_t mask) const {
  for (const Group& group : groups_) group.MarkPath(FAN_MARK_REMOVE, mask, file);
}

bool ChangeFeed::AddGroup() {
  constexpr size_t kMaxGroups = 8;
  if (groups_.size() >= kMaxGroups) return false;
  try {
    Group group(FAN_CLASS_NOTIF | FAN_REPORT_FID);
    epoll_event interest{EPOLLIN, {}};
    Check(syscall(SYS_epoll_ctl, ready_.get(), EPOLL_CTL_ADD, group.fd(), &interest), "epoll_ctl");
    groups_.push_back(std::move(group));
    return true;
  } catch (const std::system_error&) {
    return false;  // The caller counts it.
  }
}

void ChangeFeed::Read(const std::function<void(const HandleEvent&)>& each) const {
  for (const Group& group : groups_) group.ReadHandleEvents(each);
}

void ChangeFeed::Flush() {
  for (const Group& group : groups_) group.Flush(FAN_MARK_INODE);
  by_device_.clear();
}

}  // namespace fangate
