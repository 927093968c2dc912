#include "sys/fanotify.h"

#include <poll.h>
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

void ReadInfoRecords(std::string_view records, HandleEvent& event) {
  for (fanotify_event_info_header header{}; records.size() > sizeof(fanotify_event_info_fid);
       records.remove_prefix(header.len)) {
    std::memcpy(&header, records.data(), sizeof header);
    std::memcpy(&event.filesystem_id, &records[offsetof(fanotify_event_info_fid, fsid)],
                sizeof event.filesystem_id);
    const char* handle = &records[sizeof(fanotify_event_info_fid)];
    if (header.info_type == FAN_EVENT_INFO_TYPE_FID) event.file = Handle::At(handle);
    if (header.info_type == FAN_EVENT_INFO_TYPE_DFID_NAME) {
      event.directory = Handle::At(handle);
      event.name = handle + event.directory.bytes().size();
    }
  }
}

}  // namespace

Event::Event(int group, const fanotify_event_metadata& metadata, Clock::time_point arrival)
    : file(metadata.fd >= 0 ? std::make_shared<OpenFile>(Fd(metadata.fd)) : nullptr),
      error(file || metadata.mask & FAN_Q_OVERFLOW ? 0 : -metadata.fd),
      mask(metadata.mask),
      thread(metadata.pid),
      arrival(arrival),
      group_(file && metadata.mask & kPermissionEvents ? group : -1) {}

Event& Event::operator=(Event&& other) noexcept {
  Answer(true);
  file = std::move(other.file);
  error = other.error;
  mask = other.mask;
  thread = other.thread;
  arrival = other.arrival;
  group_ = std::exchange(other.group_, -1);
  return *this;
}

bool Event::Answer(bool allow) {
  if (!waiting()) return true;
  const auto [group, response] = TakeResponse(allow);
  // ENOENT means that the opener has been killed.
  return Write(group, &response, sizeof response) >= 0 || errno == ENOENT;
}

std::pair<int, fanotify_response> Event::TakeResponse(bool allow) {
  return {std::exchange(group_, -1),
          {file->get(), static_cast<uint32_t>(allow ? FAN_ALLOW : FAN_DENY)}};
}

// O_NONBLOCK keeps a FIFO or another process's lease from holding up the read of an event.
Group::Group(unsigned flags)
    : fd_(Check(fanotify_init(flags | FAN_CLOEXEC | FAN_NONBLOCK | FAN_UNLIMITED_MARKS,
                              O_RDONLY | O_LARGEFILE | O_CLOEXEC | O_NONBLOCK | O_NOATIME),
                "fanotify_init")),
      reports_errors_(flags & FAN_REPORT_FD_ERROR) {}

bool Group::Mark(unsigned flags, uint64_t mask, int file) const {
  return fanotify_mark(fd(), flags, mask, file, nullptr) == 0;
}

bool Group::MarkPath(unsigned flags, uint64_t mask, int path) const {
  return fanotify_mark(fd(), flags, mask, AT_FDCWD, LinkTo(path).c_str()) == 0;
}

bool Group::MarkFilesystem(uint64_t mask, int path) const {
  // Add before removing, so that there is no moment without a mark.
  if (mask && !MarkPath(FAN_MARK_ADD | FAN_MARK_FILESYSTEM, mask, path)) return false;
  constexpr uint64_t kTreeEvents = FAN_CREATE | FAN_MOVED_TO | FAN_MOVED_FROM | FAN_MOVE_SELF |
                                   FAN_DELETE | FAN_ATTRIB | FAN_ONDIR;
  // One kind at a time: a group refuses a whole mask that has an event of another kind of group.
  for (const uint64_t kind : {kPermissionEvents, kUseEvents | FAN_CLOSE_WRITE, kTreeEvents}) {
    if (kind & ~mask) MarkPath(FAN_MARK_REMOVE | FAN_MARK_FILESYSTEM, kind & ~mask, path);
  }
  return true;
}

void Group::Flush(unsigned kind) const {
  Check(fanotify_mark(fd(), FAN_MARK_FLUSH | kind, 0, AT_FDCWD, nullptr), "fanotify_mark");
}

void Group::ReadEvents(std::vector<Event>& events, Ledger* ledger) const {
  events.clear();
  std::array<char, kBatch * sizeof(fanotify_event_metadata)> own;
  const std::span<char> buffer = ledger ? ledger->batch() : own;
  if (reports_errors_) {
    const ssize_t size = Read(fd(), buffer.data(), buffer.size());
    const Clock::time_point arrival = Clock::now();
    for (ssize_t at = 0; at < size;) {
      const fanotify_event_metadata metadata = MetadataAt(&buffer[at]);
      events.emplace_back(fd(), metadata, arrival);
      at += metadata.event_len;
    }
  } else {
    ReadOneByOne(events, buffer);
  }
  if (ledger) ledger->PostBatch();
}

// A longer read would hide an error behind the events before it. And a lease gives EAGAIN, which
// only the poll tells from an empty queue.
void Group::ReadOneByOne(std::vector<Event>& events, std::span<char> buffer) const {
  constexpr size_t kSize = sizeof(fanotify_event_metadata);
  for (pollfd queue{fd(), POLLIN, 0}; buffer.size() >= kSize && poll(&queue, 1, 0) > 0;
       buffer = buffer.subspan(kSize)) {
    if (Read(fd(), buffer.data(), kSize) > 0) {
      events.emplace_back(fd(), MetadataAt(buffer.data()), Clock::now());
    } else {
      const int error = errno;
      events.emplace_back().error = error;
    }
  }
}

bool Group::AnswerByNumber(int number, bool allow) const {
  const fanotify_response response{number, static_cast<uint32_t>(allow ? FAN_ALLOW : FAN_DENY)};
  return Write(fd(), &response, sizeof response) >= 0;
}

size_t Group::ReadHandleEvents(const std::function<void(const HandleEvent&)>& each) const {
  std::array<char, 8192> buffer;
  const ssize_t size = Read(fd(), buffer.data(), buffer.size());
  size_t count = 0;
  for (ssize_t at = 0; at < size; count++) {
    const fanotify_event_metadata metadata = MetadataAt(&buffer[at]);
    HandleEvent event;
    event.mask = metadata.mask;
    event.pid = metadata.pid;
    ReadInfoRecords(std::string_view(&buffer[at], metadata.event_len).substr(metadata.metadata_len),
                    event);
    each(event);
    at += metadata.event_len;
  }
  return count;
}

size_t Group::Queued() const {
  int bytes = 0;
  Check(ioctl(fd(), FIONREAD, &bytes), "ioctl");
  return bytes / sizeof(fanotify_event_metadata);
}

size_t Group::ReadsToDrain() const {
  // Every read takes at least so many events, if they are there.
  constexpr size_t kFewest = 12;
  return (Queued() + kFewest - 1) / kFewest;
}

std::string Group::ListMarks() const {
  const std::string all =
      ReadProcFile("/proc/thread-self/fdinfo/" + std::to_string(fd()), SIZE_MAX);
  std::string lines;
  for (size_t at = 0; (at = all.find("fanotify sdev:", at)) != std::string::npos; at++) {
    lines += all.substr(at, all.find('\n', at) - at) + "\n";
  }
  return lines;
}

uint64_t FilesystemIdOf(int fd) {
  struct statfs filesystem {};
  uint64_t id = 0;
  if (fstatfs(fd, &filesystem) == 0) std::memcpy(&id, &filesystem.f_fsid, sizeof id);
  return id;
}

}  // namespace fangate
