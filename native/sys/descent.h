// Goes down a path in one call. From JavaScript each step would be two trips to the thread pool.
#pragma once

#include <string>
#include <vector>

#include "sys/fd.h"

namespace fangate {

struct Descent {
  Fd directory;      // O_PATH.
  size_t steps = 0;  // How many of the names led to it.
};

// From the root, for as long as each name is a directory that can be reached, and no symbolic link.
// It may wait for a server.
Descent Descend(const std::vector<std::string>& names);

}  // namespace fangate
