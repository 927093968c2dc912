// Tells who opens the files of one directory, by process and by thread. It marks single inodes, and
// holds up nobody.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "sys/fanotify.h"
#include "sys/file.h"

namespace fangate {

struct FileUse {
  pid_t user = 0;  // A process or a thread.
  bool opened = false;
  bool written = false;
  std::string path;
  FileState state;  // When the event was read.
};

struct FileUses {
  std::vector<FileUse> by_process;
  std::vector<FileUse> by_thread;  // Opens only.
  bool lost = false;
};

// It takes two groups, since a thread that has ended cannot be tied to its process.
class OpenFeed {
 public:
  // Throws if the groups cannot be had.
  OpenFeed();

  std::array<int, 2> descriptors() const { return {processes_.fd(), threads_.fd()}; }

  // Adds a file, or the files in a directory. Throws on failure.
  void Add(const std::string& path) const;

  bool HasUnread() const;

  // All that is queued now. The kernel opens each file for this, which a file server can hold up.
  FileUses Drain() const;

 private:
  Group processes_;
  Group threads_;
};

}  // namespace fangate
