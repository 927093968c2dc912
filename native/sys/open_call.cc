#include "sys/open_call.h"

#include <linux/openat2.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <climits>

#include "sys/process.h"

namespace fangate {
namespace {

std::string NameAt(pid_t thread, uint64_t address) {
  constexpr uint64_t kPage = 4096;
  std::string name;
  // A page at a time, since the next may not be mapped, or may be a file server's.
  for (std::array<char, kPage> page; name.size() < PATH_MAX;) {
    const uint64_t at = address + name.size();
    const iovec ours{page.data(), kPage - at % kPage};
    // NOLINTNEXTLINE(performance-no-int-to-ptr): it is another process's address.
    const iovec theirs{reinterpret_cast<void*>(at), ours.iov_len};
    const ssize_t size = process_vm_readv(thread, &ours, 1, &theirs, 1, 0);
    if (size <= 0) break;
    name.append(page.data(), size);
    if (const size_t end = name.find('\0'); end != std::string::npos) return name.substr(0, end);
  }
  return "";
}

}  // namespace

Fd FileBeingOpenedBy(pid_t thread, Clock::duration patience) {
  const std::optional<SystemCall> call = SystemCall::Of(thread, patience);
  if (!call) return {};
  const long number = call->number;
  const bool at = number == SYS_openat || number == SYS_openat2 || number == SYS_execveat;
  bool plain = number == SYS_execve;
#ifdef SYS_open
  plain = plain || number == SYS_open || number == SYS_creat;
#endif
  const std::string name = at || plain ? NameAt(thread, call->arguments[at ? 1 : 0]) : "";
  if (name.empty()) return {};

  const int directory = at ? static_cast<int>(call->arguments[0]) : AT_FDCWD;
  const bool absolute = name.front() == '/';
  const std::string start = directory == AT_FDCWD ? "cwd" : "fd/" + std::to_string(directory);
  const Fd from =
      absolute ? OpenRootOf(thread) : Open("/proc/" + std::to_string(thread) + "/" + start, O_PATH);
  if (!from) return {};
  return OpenFromCache(from.get(), name, O_PATH,
                       RESOLVE_NO_MAGICLINKS | (absolute ? RESOLVE_IN_ROOT : 0));
}

}  // namespace fangate
