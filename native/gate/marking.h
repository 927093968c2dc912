// Marks the filesystem that TypeScript meant, and never another.
#pragma once

#include <system_error>

#include "protocol/json.h"
#include "sys/fanotify.h"
#include "sys/file.h"

namespace fangate {

// `path` is an O_PATH descriptor in the JavaScript thread's table. Calls `mark` with a copy of it
// and the reply to `request`, and returns that reply, with an `errno` on failure.
template <class Mark>
Json MarkMount(uint32_t request, int path, uint64_t mount_id, Mark mark) {
  Json reply = Reply(request);
  try {
    const Fd top = CopyFromMainTable(path);
    // If the mount has just gone, its path leads to the filesystem underneath.
    if (CachedStateOf(top.get()).mount_id != mount_id) return reply.Number("errno", ESTALE);
    mark(top.get(), reply);
  } catch (const std::system_error& failure) {
    reply.Number("errno", failure.code().value());
  }
  return reply;
}

}  // namespace fangate
