#include "sys/process.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <optional>
#include <system_error>
#include <thread>

#include "sys/listing.h"

namespace fangate {
namespace {

using namespace std::chrono_literals;

std::string ProcPath(pid_t thread, const char* file) {
  return "/proc/" + std::to_string(thread) + "/" + file;
}

// A number on the line of /proc/PID/status that starts with `label`, or -1.
int64_t Field(const std::string& status, std::string_view label, int column = 0) {
  const size_t at = status.find(label);
  if (at == std::string::npos) return -1;
  char* rest = nullptr;
  int64_t value = std::strtoll(&status[at + label.size()], &rest, 10);
  while (column-- > 0) value = std::strtoll(rest, &rest, 10);
  return value;
}

// `status`, not `stat`, which takes a lock that a process holds across parts of execve.
std::string StatusOf(pid_t thread) { return ReadProcFile(ProcPath(thread, "status")); }

// What PIDFD_GET_INFO fills in. It is newer than the oldest headers that we build with.
struct ProcessInfo {
  uint64_t mask;
  uint64_t cgroup_id;
  uint32_t thread;
  uint32_t pid;
  uint32_t parent;
  uint32_t real_uid;
  uint32_t real_gid;
  uint32_t uid;
  std::array<uint32_t, 6> rest;
};

std::optional<ProcessInfo> AskAbout(pid_t thread) {
  constexpr int kAnyThread = O_EXCL;  // PIDFD_THREAD
  const Fd handle(syscall(SYS_pidfd_open, thread, kAnyThread));
  ProcessInfo info{};
  if (!handle || syscall(SYS_ioctl, handle.get(), _IOWR(0xFF, 11, ProcessInfo), &info) != 0) {
    return std::nullopt;
  }
  return info;
}

// The mode of a descriptor's link shows how its file was opened.
bool IsForWriting(int directory, const std::string& number) {
  struct statx link {};
  return statx(directory, number.c_str(), AT_SYMLINK_NOFOLLOW, STATX_MODE, &link) == 0 &&
         link.stx_mode & S_IWUSR;
}

}  // namespace

bool CanAskAboutProcesses() { return AskAbout(gettid()).has_value(); }

Opener Opener::Of(pid_t thread, const Features& features) {
  Opener opener;
  opener.exe = ReadLink(ProcPath(thread, "exe"));  // First, since it is the first to go.
  if (const auto info = features.process_info ? AskAbout(thread) : std::nullopt) {
    opener.pid = static_cast<pid_t>(info->pid);
    opener.parent = static_cast<pid_t>(info->parent);
    opener.uid = info->uid;
  } else {
    const std::string status = StatusOf(thread);
    opener.pid = status.empty() ? thread : static_cast<pid_t>(Field(status, "\nTgid:"));
    opener.parent = static_cast<pid_t>(Field(status, "\nPPid:"));
    opener.uid = Field(status, "\nUid:", 1);
  }
  return opener;
}

void Opener::ReadOrigin() {
  if (!cgroup.empty()) return;
  const std::string login = ReadProcFile(ProcPath(pid, "loginuid"));
  const int64_t login_number = std::strtoll(login.c_str(), nullptr, 10);
  login_uid = login.empty() || login_number == UINT32_MAX ? -1 : login_number;

  // Each line is NUMBER:CONTROLLERS:PATH. On a host with both versions, systemd's comes first.
  const std::string groups = ReadProcFile(ProcPath(pid, "cgroup"));
  for (size_t at = 0, end = 0; (end = groups.find('\n', at)) != std::string::npos; at = end + 1) {
    const std::string_view line = std::string_view(groups).substr(at, end - at);
    const std::string_view rest = line.substr(std::min(line.find(':'), line.size()));
    for (const std::string_view hierarchy : {":name=systemd:", "::"}) {
      if (cgroup.empty() && rest.starts_with(hierarchy)) cgroup = rest.substr(hierarchy.size());
    }
  }
}

std::optional<FileId> Opener::Program() const {
  if (program) return program;
  const FileState running = ProgramState();
  return running.known ? std::optional(running.id) : std::nullopt;
}

FileState Opener::ProgramState() const { return CachedStateOf(AT_FDCWD, ProcPath(pid, "exe")); }

Ancestor Ancestor::Of(pid_t pid) {
  constexpr std::string_view kName = "Name:\t";
  const std::string status = StatusOf(pid);
  if (!status.starts_with(kName)) return {};
  return {status.substr(kName.size(), status.find('\n') - kName.size()),
          static_cast<pid_t>(Field(status, "\nPPid:"))};
}

bool IsOurThread(pid_t thread) {
  static const pid_t us = getpid();
  return thread > 0 && syscall(SYS_tgkill, us, thread, 0) == 0;
}

std::optional<bool> HasOpen(pid_t pid, const FileId& file, OpenFor purpose) {
  const std::optional<int> found = DescriptorOf(pid, file, purpose);
  return found ? std::optional(*found >= 0) : std::nullopt;
}

bool WritesThrough(pid_t pid, int descriptor, const FileId& file) {
  const std::string link = ProcPath(pid, "fd") + "/" + std::to_string(descriptor);
  return CachedStateOf(AT_FDCWD, link).id == file && IsForWriting(AT_FDCWD, link);
}

std::optional<int> DescriptorOf(pid_t pid, const FileId& file, OpenFor purpose) {
  // A listener asks about readers at each event, and about writers only before a scan.
  const size_t most = purpose == OpenFor::kWriting ? 1024 : 128;
  const Fd directory = Open(ProcPath(pid, "fd"), O_RDONLY | O_DIRECTORY);
  if (!directory) return errno == ENOENT && pid > 0 ? std::optional(-1) : std::nullopt;
  try {
    const std::vector<std::string> numbers = ListDirectory(directory.get(), most).others;
    if (numbers.size() >= most - 2) return std::nullopt;
    const auto found = std::ranges::find_if(numbers, [&](const std::string& number) {
      return CachedStateOf(directory.get(), number).id == file &&
             (purpose == OpenFor::kAnything || IsForWriting(directory.get(), number));
    });
    return found == numbers.end() ? -1 : std::stoi(*found);
  } catch (const std::system_error&) {
    return std::nullopt;
  }
}

Fd OpenRootOf(pid_t thread) { return Open(ProcPath(thread, "root"), O_PATH); }

ThreadState ThreadState::Of(pid_t thread) {
  const std::string directory = "/proc/self/task/" + std::to_string(thread);
  const std::string times = ReadProcFile(directory + "/schedstat");
  return {ReadProcFile(directory + "/status").find("\nState:\tR") != std::string::npos,
          std::chrono::nanoseconds(std::strtoll(times.c_str(), nullptr, 10))};
}

std::optional<SystemCall> SystemCall::Of(pid_t thread, Clock::duration patience) {
  const Clock::time_point give_up = Clock::now() + patience;
  std::string line;
  for (int attempt = 0;; attempt++) {
    line = ReadProcFile(ProcPath(thread, "syscall"));
    if (!line.starts_with("running")) break;
    if (Clock::now() > give_up) return std::nullopt;
    if (attempt > 2) std::this_thread::sleep_for(20us);  // It may need this very core.
  }
  SystemCall call;
  if (line.empty()) return call;
  char* rest = nullptr;
  call.number = std::strtol(line.c_str(), &rest, 10);
  for (uint64_t& argument : call.arguments) argument = std::strtoull(rest, &rest, 16);
  return call;
}

std::optional<OpenFlags::Mode> OpenFlags::ModeOf(pid_t thread, Clock::duration waited) {
  constexpr Clock::duration kFree = 250us;
  // Everyone else waits meanwhile, so only a thread that has long been out of luck gets long.
  const Clock::duration patience = waited < 100us ? 20us : waited < 50ms ? 0us : 5ms;
  const Clock::time_point start = Clock::now();
  const auto found = SystemCall::Of(thread, debt_paid_ - start < 500ms ? patience : 0ms);
  if (const Clock::duration took = Clock::now() - start; took > kFree) {
    debt_paid_ = std::max(debt_paid_, start) + 10 * took;
  }
  if (!found) return std::nullopt;
  const auto& [call, arguments] = *found;
  // Not openat2: its flags lie in memory that another thread can change.
  uint64_t flags = call == SYS_openat ? arguments[2] : O_RDONLY;
#ifdef SYS_open
  if (call == SYS_creat) flags = O_WRONLY;
  if (call == SYS_open) flags = arguments[1];
#endif
  if ((flags & O_ACCMODE) == O_WRONLY) return Mode::kWriteOnly;
  return (flags & O_ACCMODE) == O_RDWR ? Mode::kReadWrite : Mode::kOther;
}

}  // namespace fangate
