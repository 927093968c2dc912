// Lists a directory with what the background queue needs to know of each file, at one call of the
// thread pool for many.
#pragma once

#include <vector>

#include "sys/file.h"
#include "sys/handle.h"

namespace fangate {

struct Survey {
  struct File {
    std::string name;
    FileState state;
    Handle handle;
  };
  std::vector<File> files;
  std::vector<std::string> directories;
  bool ended = false;
  int64_t next = 0;  // From where another descriptor of the directory can go on.
};

// As ListDirectory, but leaves out the files whose ctime is before `since_ms`. A `from` of 0
// goes on from where `fd` is.
Survey SurveyDirectory(int fd, int64_t from, size_t enough, uint64_t since_ms, bool with_handles);

}  // namespace fangate
