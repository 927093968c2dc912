#include "sys/mappings.h"

#include <array>
#include <limits>

#include "sys/fd.h"
#include "sys/listing.h"

namespace fangate {
namespace {

// A piece at a time, since a process can have a million mappings.
bool MapsMention(const std::string& pid, const std::string& number, const std::string& path) {
  const Fd maps = Open("/proc/" + pid + "/maps", O_RDONLY);
  std::array<char, 4096> chunk;
  std::string text;
  for (ssize_t count = 0; maps && (count = Read(maps.get(), chunk.data(), chunk.size())) > 0;) {
    text.append(chunk.data(), count);
    if (text.find(number) != std::string::npos || text.find(path) != std::string::npos) return true;
    text.erase(0, text.rfind('\n') + 1);
  }
  return false;
}

}  // namespace

std::vector<std::string> PossibleMappersOf(uint64_t inode, const std::string& path) {
  const Fd proc = Open("/proc", O_RDONLY | O_DIRECTORY);
  Check(proc.get(), "open");
  const std::string number = " " + std::to_string(inode) + " ";
  Listing listing = ListDirectory(proc.get(), std::numeric_limits<size_t>::max());
  std::erase_if(listing.directories, [&](const std::string& name) {
    return name.find_first_not_of("0123456789") != std::string::npos ||
           !MapsMention(name, number, path);
  });
  return std::move(listing.directories);
}

}  // namespace fangate
