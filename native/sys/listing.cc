#include "sys/listing.h"

#include <dirent.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cerrno>

#include "sys/fd.h"

namespace fangate {
namespace {

// An entry that will not say what it is counts as a file, so that opening it tells why.
unsigned TypeOf(int directory, const dirent64& entry) {
  if (entry.d_type != DT_UNKNOWN) return entry.d_type;
  struct stat found {};
  if (fstatat(directory, entry.d_name, &found, AT_SYMLINK_NOFOLLOW) != 0) return DT_REG;
  return IFTODT(found.st_mode);
}

}  // namespace

Listing ListDirectory(int fd, size_t enough) {
  // The kernel's records are shorter than a dirent64, so the last needs room behind it.
  constexpr size_t kBytes = 32768;
  alignas(dirent64) std::array<char, kBytes + sizeof(dirent64)> buffer;
  Listing listing;
  for (size_t count = 0; count < enough && !listing.ended;) {
    const long size = syscall(SYS_getdents64, fd, buffer.data(), kBytes);
    // ENOENT means that the directory has been removed.
    if (size < 0 && errno != ENOENT) Check(size, "getdents64");
    listing.ended = size <= 0;
    for (long at = 0; at < size; count++) {
      const auto& entry = *reinterpret_cast<const dirent64*>(&buffer[at]);
      at += entry.d_reclen;
      const std::string_view name = entry.d_name;
      if (name == "." || name == "..") continue;
      const unsigned type = TypeOf(fd, entry);
      auto& names = type == DT_REG   ? listing.files
                    : type == DT_DIR ? listing.directories
                                     : listing.others;
      names.emplace_back(name);
    }
  }
  return listing;
}

}  // namespace fangate
