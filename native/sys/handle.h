// Names a file by what it is on its filesystem. It holds nothing open, and outlasts any rename.
#pragma once

#include <fcntl.h>

#include <string>

#include "sys/fd.h"

namespace fangate {

class Handle {
 public:
  Handle() = default;
  explicit Handle(std::string bytes) : bytes_(std::move(bytes)) {}

  // `record` is a struct file_handle, aligned or not.
  static Handle At(const char* record);

  // Empty if the filesystem has none. With a name, that of an entry of the directory `fd`.
  static Handle Of(int fd, const std::string& name = "");

  explicit operator bool() const { return !bytes_.empty(); }
  bool operator==(const Handle&) const = default;

  const std::string& bytes() const { return bytes_; }
  uint64_t Key() const { return std::hash<std::string>()(bytes_); }

  // With O_PATH, through the mount of `directory`. Fails with ESTALE if the file is gone.
  Fd Open(int directory) const;

 private:
  std::string bytes_;  // The kernel's struct file_handle.
};

}  // namespace fangate
