#include "cache/file_marks.h"

#include <cerrno>

#include "scope/locate.h"

namespace fangate {
namespace {

// write() clears such a mark by itself. FAN_CLOSE_WRITE is for root's writes through a mapping.
constexpr unsigned kIgnoreUntilWritten = FAN_MARK_ADD | FAN_MARK_IGNORED_MASK;
constexpr uint64_t kChanges = FAN_ATTRIB | FAN_CLOSE_WRITE;

}  // namespace

bool KeepBareMark(const MarkGroups& groups, int file) {
  return !groups.express || groups.Mark(kIgnoreUntilWritten, FAN_MODIFY, file, false);
}

bool StopIgnoring(const MarkGroups& groups, int file) {
  return groups.Mark(FAN_MARK_REMOVE | FAN_MARK_IGNORED_MASK, groups.events, file, true) ||
         errno == ENOENT;
}

MarkedFile& MarkedFiles::Note(uint64_t key, const Handle& handle, uint64_t device) {
  MarkedFile& file = try_emplace(key, MarkedFile{handle, device}).first->second;
  if (file.device != device) file.device = 0;
  return file;
}

void FileMarks::LeaveToKernel(const Rules& rules, const FileProbe& file) {
  // Listen, mark, then look again: a change is either seen here or comes through the feed.
  if (!changes_.Listen(file.fd, file.state.id.device, kChanges)) {
    return counters_.CountFailure(Failure::kIgnoreMark);
  }
  bool& ignored = Note(file).ignored;
  if (!groups_.Mark(kIgnoreUntilWritten, groups_.EventsUnder(rules), file.fd,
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
  Note(file);
  // In this order, or an open could miss both.
  if (!groups_.express->Mark(FAN_MARK_ADD, events, file.fd) ||
      !groups_.Mark(kIgnoreUntilWritten, events, file.fd, false)) {
    counters_.CountFailure(Failure::kIgnoreMark);
  }
}

void FileMarks::IgnoreReadCloses(const FileProbe& file) {
  if (Has(file.key)) return;
  Note(file);
  groups_.silenced.front()->MarkPath(kIgnoreUntilWritten, FAN_CLOSE_NOWRITE, file.fd);
}

bool FileMarks::Withdraw(const Rules& rules, const HandleEvent& change) {
  bool searched = false;
  bool exists = false;
  const auto found = marked_.find(change.file.Key());
  const bool known = found != marked_.end();
  for (const Filesystem& filesystem : rules.filesystems) {
    if (!filesystem.MayHaveId(change.filesystem_id)) continue;
    searched = true;
    const Fd file = OpenByHandle(filesystem, change.file);
    if (!file && errno == ESTALE) continue;
    // The feed goes on listening: the lane may be about to mark this file again.
    if (!file || (known && !KeepBareMark(groups_, file.get())) ||
        !StopIgnoring(groups_, file.get()))
      return false;
    exists = true;
  }
  if (known) {
    if (std::exchange(found->second.ignored, false)) counters_.ignored_files--;
    if (!exists && found->second.device != 0) marked_.erase(found);
  }
  return searched;
}

std::vector<uint64_t> FileMarks::ListWith(const MarkedFiles& others) {
  for (const auto& [key, file] : others) marked_.Note(key, file.handle, file.device);
  std::vector<uint64_t> keys;
  keys.reserve(marked_.size());
  for (const auto& [key, file] : marked_) keys.push_back(key);
  return keys;
}

bool FileMarks::Remove(const Rules& rules, uint64_t key, bool awaited) {
  const auto found = marked_.find(key);
  if (found == marked_.end()) return true;
  const MarkedFile marked = found->second;
  if (std::exchange(found->second.ignored, false)) counters_.ignored_files--;
  if (!awaited) marked_.erase(found);

  const auto holds = [&](const Filesystem& each) {
    return each.fsid != 0 && (rules.MayBeSubvolume(marked.device) ? each.has_subvolumes
                                                                  : each.device == marked.device);
  };
  for (const Filesystem& filesystem : rules.filesystems) {
    if (!holds(filesystem)) continue;
    const Fd file = OpenByHandle(filesystem, marked.handle);
    if (!file && errno != ESTALE) return false;
    if (file && CachedStateOf(file.get()).id.device == marked.device)
      return Unmark(file.get(), awaited);
  }
  // It has been deleted, unless its filesystem has left.
  return marked.device != 0 &&
         std::any_of(rules.filesystems.begin(), rules.filesystems.end(), holds);
}

bool FileMarks::Unmark(int file, bool keep_bare) {
  // In this order, or an open could miss both groups.
  if ((keep_bare && !KeepBareMark(groups_, file)) || !StopIgnoring(groups_, file)) return false;
  if (groups_.express) groups_.express->MarkPath(FAN_MARK_REMOVE, kPermissionEvents, file);
  if (keep_bare) return true;
  groups_.Mark(FAN_MARK_REMOVE | FAN_MARK_IGNORED_MASK, FAN_MODIFY, file, true);
  changes_.StopListening(file, kChanges);
  return true;
}

void FileMarks::Clear() {
  for (const auto& [key, file] : marked_) counters_.ignored_files -= file.ignored ? 1 : 0;
  marked_.clear();
}

}  // namespace fangate
