// Narrows a search of every process's mappings, at one call of the thread pool for all of them.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace fangate {

// The ids of the processes whose list of mappings mentions that inode number or that path. It may
// wait for a process that waits for a server.
std::vector<std::string> PossibleMappersOf(uint64_t inode, const std::string& path);

}  // namespace fangate
