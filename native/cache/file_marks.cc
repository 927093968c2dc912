#include "cache/file_marks.h"

#include <cerrno>

#include "scope/locate.h"

namespace fangate {
namespace {

// write() clears such a mark by itself. FAN_CLOSE_WRITE is for root's writes through a mapping.
constexpr unsigned kIgnore = FAN_MARK_ADD | FAN_MARK_IGNORED_MASK;
constexpr uint64_t kChanges = FAN_ATTRIB | FAN_CLOSE_WRITE;

}  // namespace

bool KeepBareMark(const MarkGroups& groups, int file) {
  return !groups.express || groups.Mark(kIgnore, FAN_MODIFY, file, false);
}

bool StopIgnoring(const MarkGroups& groups, int file) {
  return groups.Mark(FAN_MARK_REMOVE | FAN_MARK_IGNORED_MASK, groups.events, file, true) ||
         errno == ENOENT;
}

void FileMarks::LeaveToKernel(const Rules& rules, const FileProbe& file) {
  // Listen, mark, then look again: a change is either seen here or comes through the feed.
  if (!changes_.Listen(file.fd, file.state.id.device, kChanges)) {
    return counters_.CountFailure(Failure::kIgnoreMark);
  }
  bool& ignored = ignored_[file.key];
  if (!groups_.Mark(kIgnore, groups_.EventsUnder(rules), file.fd,
                    rules.MayBeSubvolume(file.state.id.device))) {
    return counters_.CountFailure(Failure::kIgnoreMark);
  }
  const FileState now = StateOf(file.fd);
  if (now.stamp != file.state.stamp || !now.only_root_can_write ||
      (groups_.express && ProbeWriters(file.fd) != Writers::kNone)) {
    KeepBareMark(groups_, file.fd);
    StopIgnoring(groups_, file.fd);
  } else if (!std::exchange(ignored, true)) {
    counters_.ignored_files++;
  }
}

void FileMarks::SendExpress(const FileProbe& file, uint64_t events) {
  ignored_.try_emplace(file.key, false);
  // In this order, or an open could miss both.
  if (!groups_.express->Mark(FAN_MARK_ADD, events, file.fd) ||
      !groups_.Mark(kIgnore, events, file.fd, false)) {
    counters_.CountFailure(Failure::kIgnoreMark);
  }
}

void FileMarks::IgnoreReadCloses(const FileProbe& file) {
  if (ignored_.try_emplace(file.key, false).second)
    groups_.silenced.front()->MarkPath(kIgnore, FAN_CLOSE_NOWRITE, file.fd);
}

bool FileMarks::Withdraw(const Rules& rules, const HandleEvent& change) {
  bool searched = false;
  bool exists = false;
  // Copies of one disk image share their id, and a subvolume has one of its own.
  for (const Filesystem& filesystem : rules.filesystems) {
    if (filesystem.fsid == 0 ||
        (filesystem.fsid != change.filesystem_id && !filesystem.has_subvolumes)) {
      continue;
    }
    searched = true;
    const Fd file = OpenByHandle(filesystem, change.file);
    if (!file && errno == ESTALE) continue;
    // The feed goes on listening: the lane may be about to mark this file again.
    if (!file || !KeepBareMark(groups_, file.get()) || !StopIgnoring(groups_, file.get()))
      return false;
    exists = true;
  }
  if (const auto found = ignored_.find(change.file.Key()); found != ignored_.end()) {
    if (std::exchange(found->second, false)) counters_.ignored_files--;
    if (!exists) ignored_.erase(found);
  }
  return searched;
}

void FileMarks::Clear() {
  for (const auto& [key, ignored] : ignored_) counters_.ignored_files -= ignored ? 1 : 0;
  ignored_.clear();
}

}  // namespace fangate
