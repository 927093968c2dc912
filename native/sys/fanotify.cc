#include "sys/fanotify.h"

#include <sys/ioctl.h>
#include <sys/statfs.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <stdexcept>

namespace fangate {
namespace {

// Records of different lengths follow each other, so one may start at an unaligned address.
fanotify_event_metadata MetadataAt(const char* record) {
  fanotify_event_metadata metadata;
  std::memcpy(&metadata, record, sizeof metadata);
  if (metadata.vers != FANOTIFY_METADATA_VERSION) {
    throw std::runtime_error("the kernel's fanotify events have an unknown format version");
  }
  return metadata;
}

}  // namespace

Event::Event(int group, const fanotify_event_metadata& metadata, Clock::time_point arrival)
    : file(metadata.fd >= 0 ? std::make_shared<OpenFile>(Fd(metadata.fd)) : nullptr),
      mask(metadata.mask),
      thread(metadata.pid),
      arrival(arrival),
      group_(metadata.mask & kPermissionEvents ? group : -1) {}

Event& Event::operator=(Event&& other) noexcept {
  Answer(true);
  file = std::move(other.file);
  mask = other.mask;
  thread = other.thread;
  arrival = other.arrival;
  group_ = std::exchange(other.group_, -1);
  return *this;
}

bool Event::Answer(bool allow) {
  if (!waiting()) return true;
  const fanotify_response response{file->get(),
                                   static_cast<uint32_t>(allow ? FAN_ALLOW : FAN_DENY)};
  // ENOENT means that the opener has been killed.
  return Write(std::exchange(group_, -1), &response, sizeof response) >= 0 || errno == ENOENT;
}

// O_NONBLOCK keeps a FIFO or another process's lease from holding up the read of an event.
Group::Group(unsigned flags)
    : fd_(Check(fanotify_init(flags | FAN_CLOEXEC | FAN_NONBLOCK | FAN_UNLIMITED_MARKS,
                              O_RDONLY | O_LARGEFILE | O_CLOEXEC | O_NONBLOCK),
                "fanotify_init")) {}

bool Group::Mark(unsigned flags, uint64_t mask, int file) const {
  return fanotify_mark(fd(), flags, mask, file, nullptr) == 0;
}

bool Group::MarkPath(unsigned flags, uint64_t mask, int path) const {
  return fanotify_mark(fd(), flags, mask, AT_FDCWD, LinkTo(path).c_str()) == 0;
}

void Group::MarkFilesystem(uint64_t mask, int path) const {
  // Add before removing, so that there is no moment without a mark.
  if (mask && !MarkPath(FAN_MARK_ADD | FAN_MARK_FILESYSTEM, mask, path)) Check(-1, "fanotify_mark");
  for (const uint64_t event :
       {FAN_OPEN_PERM, FAN_OPEN_EXEC_PERM, FAN_ACCESS_PERM, FAN_CLOSE_WRITE, FAN_CREATE,
        FAN_MOVED_TO, FAN_MOVED_FROM, FAN_DELETE, FAN_ATTRIB, FAN_ONDIR}) {
    // One at a time: a group refuses a whole mask that has an event of the other kind of group.
    if (!(mask & event)) MarkPath(FAN_MARK_REMOVE | FAN_MARK_FILESYSTEM, event, path);
  }
}

void Group::Flush(unsigned kind) const {
  Check(fanotify_mark(fd(), FAN_MARK_FLUSH | kind, 0, AT_FDCWD, nullptr), "fanotify_mark");
}

bool Group::ReadEvents(std::vector<Event>& events) const {
  events.clear();
  std::array<char, kBatch * sizeof(fanotify_event_metadata)> buffer;
  const ssize_t size = Read(fd(), buffer.data(), buffer.size());
  if (size < 0) return errno == EAGAIN || errno == EINTR;
  const Clock::time_point arrival = Clock::now();
  for (ssize_t at = 0; at < size;) {
    const fanotify_event_metadata metadata = MetadataAt(&buffer[at]);
    events.emplace_back(fd(), metadata, arrival);
    at += metadata.event_len;
  }
  return true;
}

void Group::ReadHandleEvents(const std::function<void(const HandleEvent&)>& each) const {
  alignas(fanotify_event_metadata) std::array<char, 16384> buffer;
  const ssize_t size = Read(fd(), buffer.data(), buffer.size());
  for (ssize_t at = 0; at < size;) {
    const fanotify_event_metadata metadata = MetadataAt(&buffer[at]);
    HandleEvent event;
    event.mask = metadata.mask;
    event.pid = metadata.pid;
    if (metadata.event_len > metadata.metadata_len) {
      auto* info = reinterpret_cast<fanotify_event_info_fid*>(&buffer[at + metadata.metadata_len]);
      std::memcpy(&event.filesystem_id, &info->fsid, sizeof event.filesystem_id);
      event.handle = reinterpret_cast<file_handle*>(info->handle);
      if (info->hdr.info_type == FAN_EVENT_INFO_TYPE_DFID_NAME) {
        event.name = reinterpret_cast<char*>(event.handle + 1) + event.handle->handle_bytes;
      }
    }
    each(event);
    at += metadata.event_len;
  }
}

size_t Group::Queued() const {
  int bytes = 0;
  Check(ioctl(fd(), FIONREAD, &bytes), "ioctl");
  return bytes / sizeof(fanotify_event_metadata);
}

std::string Group::ListMarks() const {
  return ReadProcFile("/proc/thread-self/fdinfo/" + std::to_string(fd()), SIZE_MAX);
}

uint64_t FilesystemIdOf(int fd) {
  struct statfs filesystem {};
  uint64_t id = 0;
  if (fstatfs(fd, &filesystem) == 0) std::memcpy(&id, &filesystem.f_fsid, sizeof id);
  return id;
}

}  // namespace fangate
