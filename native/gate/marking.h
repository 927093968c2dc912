// Marks the filesystem that TypeScript meant, and never another.
#pragma once

#include <system_error>

#include "protocol/messages.h"
#include "sys/fanotify.h"
#include "sys/file.h"

namespace fangate {

// `path` is an O_PATH descriptor in the JavaScript thread's table. Calls `mark` with a copy of it,
// and returns the reply that it gives, or else why it failed.
template <class Mark>
Message MarkMount(uint32_t request, int path, uint64_t mount_id, Mark mark) {
  try {
    const Fd top = CopyFromMainTable(path);
    // If the mount has just gone, its path leads to the filesystem underneath.
    if (CachedStateOf(top.get()).mount_id != mount_id) return FailedReply{request, ESTALE};
    return mark(top.get());
  } catch (const std::system_error& failure) {
    return FailedReply{request, failure.code().value()};
  }
}

}  // namespace fangate
