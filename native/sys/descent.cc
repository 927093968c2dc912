#include "sys/descent.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <utility>

namespace fangate {

Descent Descend(const std::vector<std::string>& names) {
  constexpr int kFlags = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
  Descent descent{.directory = Open("/", kFlags)};
  Check(descent.directory.get(), "open");
  for (const std::string& name : names) {
    if (name.find('\0') != std::string::npos) break;
    Fd below(syscall(SYS_openat, descent.directory.get(), name.c_str(), kFlags));
    if (!below) break;
    descent.directory = std::move(below);
    descent.steps++;
  }
  return descent;
}

}  // namespace fangate
