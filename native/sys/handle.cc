#include "sys/handle.h"

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>

namespace fangate {
namespace {

size_t SizeAt(const char* record) {
  decltype(file_handle::handle_bytes) bytes = 0;
  std::memcpy(&bytes, record + offsetof(file_handle, handle_bytes), sizeof bytes);
  return sizeof(file_handle) + bytes;
}

}  // namespace

Handle Handle::At(const char* record) { return Handle(std::string(record, SizeAt(record))); }

Handle Handle::Of(int fd, const std::string& name) {
  alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> storage{};
  auto* handle = reinterpret_cast<file_handle*>(storage.data());
  handle->handle_bytes = MAX_HANDLE_SZ;
  int mount_id = 0;
  if (name_to_handle_at(fd, name.c_str(), handle, &mount_id, AT_EMPTY_PATH) != 0) return {};
  return At(storage.data());
}

Fd Handle::Open(int directory) const {
  if (bytes_.size() < sizeof(file_handle) || SizeAt(bytes_.data()) != bytes_.size()) {
    errno = EINVAL;
    return {};
  }
  return Fd(syscall(SYS_open_by_handle_at, directory, bytes_.data(), O_PATH | O_CLOEXEC));
}

}  // namespace fangate
