#include "sys/attributes.h"

#include <linux/limits.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <array>
#include <cerrno>
#include <cstring>

#include "sys/fd.h"

namespace fangate {

std::map<std::string, std::string> ReadXattrs(int fd) {
  std::string names(XATTR_LIST_MAX, '\0');
  const ssize_t length = flistxattr(fd, names.data(), names.size());
  if (length < 0 && errno == ENOTSUP) return {};
  names.resize(Check(length, "flistxattr"));

  std::map<std::string, std::string> attributes;
  std::string value(XATTR_SIZE_MAX, '\0');
  for (size_t at = 0; at < names.size(); at += std::strlen(&names[at]) + 1) {
    const ssize_t size = fgetxattr(fd, &names[at], value.data(), value.size());
    if (size < 0 && errno == ENODATA) continue;  // Removed since the listing.
    attributes[&names[at]] = value.substr(0, Check(size, "fgetxattr"));
  }
  return attributes;
}

void WriteXattr(int fd, const std::string& name, std::string_view value) {
  Check(fsetxattr(fd, name.c_str(), value.data(), value.size(), 0), "fsetxattr");
}

void SetTimes(int fd, int64_t accessed_ns, int64_t modified_ns) {
  const auto split = [](int64_t count) {
    const std::chrono::nanoseconds time(count);
    const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
    return timespec{seconds.count(), (time - seconds).count()};
  };
  const std::array<timespec, 2> times = {split(accessed_ns), split(modified_ns)};
  Check(futimens(fd, times.data()), "futimens");
}

}  // namespace fangate
