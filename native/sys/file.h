// What can be learnt about a file from its descriptor: who it is, and whether it can be changing.
#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "sys/fd.h"

namespace fangate {

struct FileId {
  uint64_t device = 0;
  uint64_t inode = 0;

  bool operator==(const FileId&) const = default;
  struct Hash {
    size_t operator()(const FileId& id) const {
      return ((id.inode ^ (id.device << 32U)) * 0x9e3779b97f4a7c15ULL) >> 24U;
    }
  };
};

// A different stamp proves a change. An equal one proves nothing: a shared mapping may not move it.
struct Stamp {
  uint64_t size = 0;
  uint64_t modified_ns = 0;
  uint64_t changed_ns = 0;

  bool operator==(const Stamp&) const = default;
};

struct FileState {
  bool known = false;  // False if the filesystem would not say.
  bool regular = true;
  bool directory = false;
  bool only_root_can_write = false;
  bool owned_by_root = false;
  bool sticky = false;
  bool mount_top = false;
  uint32_t links = 1;
  uint64_t mount_id = 0;
  FileId id;
  Stamp stamp;
  uint64_t born_ns = 0;  // 0 if the filesystem does not keep it.
};

enum class Writers { kNone, kSome, kUnknown };

FileState StateOf(int fd);

// The same for a path or an O_PATH descriptor, from what the kernel has, without asking a server.
FileState CachedStateOf(int directory, const std::string& path = "");

// Sees every descriptor and shared mapping that can write, and an open that still waits for us.
Writers ProbeWriters(int fd);

// Opens for reading the file behind an O_PATH descriptor, and leaves its access time alone.
Fd OpenForScan(int place);

// Fills `buffer` from `position` on, and gives less only at the file's end. Throws ENODATA if the
// reads end before the file's size does.
size_t ReadAt(int fd, std::span<char> buffer, uint64_t position);

// Whether every page of a local file is in the page cache, where no read of it can fail. It waits
// for no disk. False where that cannot be told.
bool IsInMemory(int fd);

// One read from the start of a local file, or -1 if that would wait for a disk or a lock.
ssize_t ReadWithoutWaiting(int fd, std::span<char> buffer);

// An empty file that is on no filesystem. Throws on failure. clamd's log shows the end of `name`.
Fd NewMemoryFile(const std::string& name);

// A copy in memory of the file's first `limit` bytes. Throws if they cannot be read.
Fd CopyToMemory(int fd, uint64_t limit);

// Takes flock's exclusive lock, which lasts until the file is closed. False if another has it.
bool TryLock(int fd);

// Whether a further change could leave the stamp as it is, because the clock has not moved on.
bool ChangedThisTick(const Stamp& stamp, bool fine_timestamps);

// How long ago the file was made. Very long if that is not known.
Clock::duration AgeOf(const FileState& state);

// What the kernel appends to a name that has been removed.
constexpr std::string_view kDeletedSuffix = " (deleted)";

// The path in the view of whoever opened the file. Empty if it is too long to read.
std::string PathOf(int fd, const FileState& state);

// A path that is too long for PathOf, or above 16 KiB its end. A user can make this take
// seconds with the address space locked, so it is for a process of its own.
std::string LongPathOf(int fd);

}  // namespace fangate
