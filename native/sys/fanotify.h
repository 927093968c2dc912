// The kernel's fanotify calls, behind one thin class, and the object that owns each event.
#pragma once

#include <fcntl.h>
#include <sys/fanotify.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "sys/handle.h"
#include "sys/ledger.h"
#include "sys/open_file.h"

// Newer than the oldest headers that we build with.
#ifndef FAN_MARK_EVICTABLE
#define FAN_MARK_EVICTABLE 0x00000200
#endif
#ifndef FAN_MARK_IGNORE
#define FAN_MARK_IGNORE 0x00000400
#endif
#ifndef FAN_REPORT_TARGET_FID
#define FAN_REPORT_TARGET_FID 0x00001000
#endif
#ifndef FAN_REPORT_FD_ERROR
#define FAN_REPORT_FD_ERROR 0x00002000
#endif

namespace fangate {

constexpr uint64_t kPermissionEvents = FAN_OPEN_PERM | FAN_OPEN_EXEC_PERM | FAN_ACCESS_PERM;

constexpr uint64_t kUseEvents = FAN_OPEN | FAN_OPEN_EXEC | FAN_ACCESS | FAN_CLOSE_NOWRITE;

// An event that came with a descriptor. A permission event is answered exactly once: by Answer,
// or else with FAN_ALLOW when it is destroyed. It must not outlive its group.
class Event {
 public:
  Event() = default;
  Event(int group, const fanotify_event_metadata& metadata, Clock::time_point arrival);
  Event(Event&& other) noexcept { *this = std::move(other); }
  Event& operator=(Event&& other) noexcept;
  ~Event() { Answer(true); }

  // Returns false if the kernel refused the answer, and the opener may still be waiting.
  bool Answer(bool allow);

  // For an event that waits. The caller must write this to that group before `file` is closed.
  std::pair<int, fanotify_response> TakeResponse(bool allow);
  bool waiting() const { return group_ >= 0; }

  // Shared with the scan that the event starts. Null after a queue overflow, and after an error.
  std::shared_ptr<OpenFile> file;
  int error = 0;  // Why the kernel could not open the file for us. It has denied whoever waited.
  uint64_t mask = 0;
  pid_t thread = 0;
  Clock::time_point arrival;

 private:
  int group_ = -1;
};

// An event of a group that names files by handle. After a queue overflow it has none.
struct HandleEvent {
  uint64_t mask = 0;
  pid_t pid = 0;
  uint64_t filesystem_id = 0;
  Handle file;
  Handle directory;
  std::string name;  // In that directory.
};

class Group {
 public:
  // Each event read costs a descriptor, for which the descriptor budget leaves room.
  static constexpr size_t kBatch = 32;

  // Throws if the kernel does not know a flag.
  explicit Group(unsigned flags);
  explicit Group(Fd existing, bool reports_errors = false)
      : fd_(std::move(existing)), reports_errors_(reports_errors) {}

  int fd() const { return fd_.get(); }

  // Marks the object that `file` refers to. Returns false, with errno set, on failure.
  bool Mark(unsigned flags, uint64_t mask, int file) const;

  // The same for a descriptor opened with O_PATH.
  bool MarkPath(unsigned flags, uint64_t mask, int path) const;

  // Makes `mask` the only events reported for a filesystem. Returns false, with errno set, on
  // failure.
  bool MarkFilesystem(uint64_t mask, int path) const;

  // Removes all marks of one kind: FAN_MARK_INODE or FAN_MARK_FILESYSTEM.
  void Flush(unsigned kind) const;

  // Replaces `events` with a batch. Without FAN_REPORT_FD_ERROR, an error comes with no thread.
  void ReadEvents(std::vector<Event>& events, Ledger* ledger = nullptr) const;

  // For an event that another process has read. Returns false if none waits under that number.
  bool AnswerByNumber(int number, bool allow) const;

  // Gives the size of the batch, which is 0 once the queue is empty.
  size_t ReadHandleEvents(const std::function<void(const HandleEvent&)>& each) const;

  // How many events with descriptors wait to be read.
  size_t Queued() const;

  // After this many reads, all that is queued now has been read.
  size_t ReadsToDrain() const;

  // The lines of fdinfo that list filesystem marks. It takes long beside many other marks.
  std::string ListMarks() const;

 private:
  void ReadOneByOne(std::vector<Event>& events, std::span<char> buffer) const;

  Fd fd_;
  bool reports_errors_ = false;
};

using SharedGroup = std::shared_ptr<const Group>;

// The id by which handle events name the filesystem that holds `fd`.
uint64_t FilesystemIdOf(int fd);

}  // namespace fangate
