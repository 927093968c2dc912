#include "sys/open_feed.h"

#include <poll.h>

namespace fangate {
namespace {

// Returns false if events were lost.
bool DrainUses(const Group& group, std::vector<FileUse>& uses) {
  bool whole = true;
  std::vector<Event> events;
  for (size_t reads = group.ReadsToDrain(); reads > 0; reads--) {
    group.ReadEvents(events);
    for (const Event& event : events) {
      if (!event.file) {
        whole = false;
        continue;
      }
      const int fd = event.file->get();
      uses.push_back({event.thread, (event.mask & FAN_OPEN) != 0, (event.mask & FAN_MODIFY) != 0,
                      ReadLink(LinkTo(fd)), StateOf(fd)});
    }
  }
  return whole;
}

}  // namespace

OpenFeed::OpenFeed() : processes_(FAN_CLASS_NOTIF), threads_(FAN_CLASS_NOTIF | FAN_REPORT_TID) {}

void OpenFeed::Add(const std::string& path) const {
  const Fd place = Open(path, O_PATH);
  Check(place.get(), "open");
  const uint64_t opens = FAN_OPEN | (CachedStateOf(place.get()).directory ? FAN_EVENT_ON_CHILD : 0);
  // Threads first, so that no process is heard of without its thread.
  const bool marked =
      threads_.MarkPath(FAN_MARK_ADD | FAN_MARK_INODE, opens, place.get()) &&
      processes_.MarkPath(FAN_MARK_ADD | FAN_MARK_INODE, opens | FAN_MODIFY, place.get());
  Check(marked ? 0 : -1, "fanotify_mark");
}

bool OpenFeed::HasUnread() const {
  std::array<pollfd, 2> queues{{{processes_.fd(), POLLIN, 0}, {threads_.fd(), POLLIN, 0}}};
  return poll(queues.data(), queues.size(), 0) != 0;
}

FileUses OpenFeed::Drain() const {
  FileUses uses;
  if (!DrainUses(processes_, uses.by_process)) uses.lost = true;
  if (!DrainUses(threads_, uses.by_thread)) uses.lost = true;
  return uses;
}

}  // namespace fangate
