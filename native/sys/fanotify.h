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

#include "sys/open_file.h"

// Newer than the oldest headers that we build with.
#ifndef FAN_MARK_EVICTABLE
#define FAN_MARK_EVICTABLE 0x00000200
#endif

namespace fangate {

constexpr uint64_t kPermissionEvents = FAN_OPEN_PERM | FAN_OPEN_EXEC_PERM | FAN_ACCESS_PERM;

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
  bool waiting() const { return group_ >= 0; }

  // Shared with the scan that the event starts. Null after a queue overflow.
  std::shared_ptr<OpenFile> file;
  uint64_t mask = 0;
  pid_t thread = 0;
  Clock::time_point arrival;

 private:
  int group_ = -1;
};

// An event of a group that names files by handle. It points into the group's buffer.
struct HandleEvent {
  uint64_t mask = 0;
  pid_t pid = 0;
  uint64_t filesystem_id = 0;
  file_handle* handle = nullptr;  // Null after a queue overflow.
  std::string_view name;          // If not empty, the handle is that of the directory.
};

class Group {
 public:
  // Each event read costs a descriptor, for which the descriptor budget leaves room.
  static constexpr size_t kBatch = 32;

  explicit Group(unsigned flags);
  explicit Group(Fd existing) : fd_(std::move(existing)) {}

  int fd() const { return fd_.get(); }

  // Marks the object that `file` refers to. Returns false, with errno set, on failure.
  bool Mark(unsigned flags, uint64_t mask, int file) const;

  // The same for a descriptor opened with O_PATH.
  bool MarkPath(unsigned flags, uint64_t mask, int path) const;

  // Makes `mask` the only events reported for a filesystem. Throws on failure.
  void MarkFilesystem(uint64_t mask, int path) const;

  // Removes all marks of one kind: FAN_MARK_INODE or FAN_MARK_FILESYSTEM.
  void Flush(unsigned kind) const;

  // Replaces `events` with a batch. Returns false if the kernel could not open an event's file,
  // in which case that event is lost and its opener, if any, was denied.
  bool ReadEvents(std::vector<Event>& events) const;

  void ReadHandleEvents(const std::function<void(const HandleEvent&)>& each) const;

  // How many events with descriptors wait to be read.
  size_t Queued() const;

  // What the kernel lists in fdinfo. See IgnoreMarks::Clear in cache/ before calling this.
  std::string ListMarks() const;

 private:
  Fd fd_;
};

// The id by which handle events name the filesystem that holds `fd`.
uint64_t FilesystemIdOf(int fd);

}  // namespace fangate
