// The parts of a file that the quarantine keeps and Node cannot reach.
#pragma once

#include <map>
#include <string>
#include <string_view>

namespace fangate {

// Empty on a filesystem that has none.
std::map<std::string, std::string> ReadXattrs(int fd);

void WriteXattr(int fd, const std::string& name, std::string_view value);

void SetTimes(int fd, int64_t accessed_ns, int64_t modified_ns);

}  // namespace fangate
