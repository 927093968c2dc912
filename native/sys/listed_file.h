// A file as a survey saw it, which is enough to look up its verdict without opening it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sys/file.h"
#include "sys/handle.h"

namespace fangate {

struct ListedState {
  FileId id;
  Stamp stamp;

  // TypeScript carries these bytes, and does not read them.
  std::string Pack() const;
  static std::optional<ListedState> Unpack(const std::string& bytes);
};

struct ListedFile {
  std::string path;
  Handle handle;
  ListedState state;
};

// For each local file a '1' if it is still at its path and surely has no writer, or else a '0'. It
// opens each, and so must not run on a gate, or be given a file that somebody holds a lease on.
std::string WithoutWriters(const std::vector<ListedFile>& files);

}  // namespace fangate
