#include "sys/fd.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>
#include <system_error>

namespace fangate {

Fd::~Fd() {
  if (number_ < 0) return;
  const int error = errno;
  syscall(SYS_close, number_);
  errno = error;
}

long Check(long result, const char* call) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), call);
  return result;
}

Fd Open(const std::string& path, int flags) {
  return Fd(syscall(SYS_openat, AT_FDCWD, path.c_str(), flags | O_CLOEXEC));
}

Fd OpenWithoutWaiting(const std::string& path, int flags, int root) {
  return OpenFromCache(root, path, flags,
                       RESOLVE_NO_SYMLINKS | (root == AT_FDCWD ? 0 : RESOLVE_IN_ROOT));
}

Fd OpenFromCache(int directory, const std::string& path, int flags, uint64_t resolve) {
  open_how how{};
  how.flags = flags | O_CLOEXEC;
  how.resolve = resolve | RESOLVE_CACHED;
  // A mount or a rename anywhere on the machine can spoil one attempt.
  for (int attempts_left = 4;; attempts_left--) {
    Fd fd(syscall(SYS_openat2, directory, path.empty() ? "/" : path.c_str(), &how, sizeof how));
    if (fd || errno != EAGAIN || attempts_left == 0) return fd;
  }
}

Fd CopyFromMainTable(int number) {
  const Fd process(Check(syscall(SYS_pidfd_open, getpid(), 0), "pidfd_open"));
  return Fd(Check(syscall(SYS_pidfd_getfd, process.get(), number, 0), "pidfd_getfd"));
}

ssize_t Read(int fd, void* buffer, size_t size) { return syscall(SYS_read, fd, buffer, size); }

ssize_t Write(int fd, const void* buffer, size_t size) {
  return syscall(SYS_write, fd, buffer, size);
}

std::string ReadProcFile(const std::string& path, size_t limit) {
  const Fd file = Open(path, O_RDONLY);
  std::string text;
  std::array<char, 4096> chunk;
  while (file && text.size() < limit) {
    const ssize_t count = Read(file.get(), chunk.data(), chunk.size());
    if (count <= 0) break;
    text.append(chunk.data(), count);
    if (limit <= chunk.size()) break;  // A short file comes whole: spare the second call.
  }
  return text;
}

std::string ReadLink(const std::string& path, int directory) {
  std::array<char, PATH_MAX> target;
  const ssize_t length = readlinkat(directory, path.c_str(), target.data(), target.size());
  return length > 0 && length < PATH_MAX ? std::string(target.data(), length) : std::string();
}

std::string LinkTo(int fd) { return "/proc/thread-self/fd/" + std::to_string(fd); }

std::string TargetOf(int fd) {
  thread_local Fd links;  // Walking to it costs more than reading the link.
  if (!links) links = Open("/proc/thread-self/fd", O_PATH);
  return links ? ReadLink(std::to_string(fd), links.get()) : ReadLink(LinkTo(fd));
}

}  // namespace fangate
