#include "sys/answers.h"

#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>

namespace fangate {

size_t Answers::Give(Event& event, bool allow) {
  if (!gathering_ || !event.waiting()) return event.Answer(allow) ? 0 : 1;
  const auto [group, response] = event.TakeResponse(allow);
  const size_t failures = group == group_ ? 0 : Flush();
  group_ = group;
  responses_.push_back(response);
  files_.push_back(event.file);
  return failures;
}

size_t Answers::Flush() {
  // The kernel takes one response from each piece, and stops at the first that it refuses.
  std::vector<iovec> pieces;
  pieces.reserve(responses_.size());
  for (fanotify_response& each : responses_) pieces.push_back({&each, sizeof each});
  size_t failures = 0;
  for (size_t at = 0; at < pieces.size();) {
    const long written =
        syscall(SYS_writev, group_, &pieces[at], std::min<size_t>(pieces.size() - at, IOV_MAX));
    // ENOENT means that the opener has been killed.
    if (written < 0 && errno != ENOENT) failures++;
    at += written > 0 ? written / sizeof(fanotify_response) : 1;
  }
  responses_.clear();
  files_.clear();
  return failures;
}

}  // namespace fangate
