#include "sys/leases.h"

#include <sys/sysmacros.h>

#include <cstdlib>

#include "sys/fd.h"

namespace fangate {

// A line is like "1: LEASE  ACTIVE    WRITE 4711 fe:01:1234 0 EOF".
std::unordered_set<uint64_t> LeasedDevices() {
  std::unordered_set<uint64_t> devices;
  const std::string locks = ReadProcFile("/proc/locks", SIZE_MAX);
  for (size_t at = 0, end = 0; (end = locks.find('\n', at)) != std::string::npos; at = end + 1) {
    const std::string line = locks.substr(at, end - at);
    if (line.find(" LEASE ") == std::string::npos && line.find(" DELEG ") == std::string::npos)
      continue;
    const size_t colon = line.find(':', line.find(' '));
    if (colon == std::string::npos) continue;
    devices.insert(makedev(std::strtoul(&line[line.rfind(' ', colon)], nullptr, 16),
                           std::strtoul(&line[colon + 1], nullptr, 16)));
  }
  return devices;
}

}  // namespace fangate
