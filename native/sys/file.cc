#include "sys/file.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cinttypes>
#include <cstdio>
#include <ctime>
#include <system_error>
#include <vector>

namespace fangate {
namespace {

constexpr uint64_t kSecondNs = 1'000'000'000;
constexpr int kMaxEarlyEnds = 3;

[[noreturn]] void ThrowEndedEarly() {
  throw std::system_error(ENODATA, std::generic_category(), "read");
}

template <class Time>
uint64_t Nanoseconds(const Time& time) {
  return static_cast<uint64_t>(time.tv_sec) * kSecondNs + time.tv_nsec;
}

FileState Stat(int directory, const char* path, int flags) {
  struct statx found {};
  FileState state;
  constexpr unsigned kWanted = STATX_BASIC_STATS | STATX_MNT_ID | STATX_BTIME;
  if (statx(directory, path, flags | AT_EMPTY_PATH, kWanted, &found) != 0) {
    return state;
  }
  state.known = true;
  state.regular = S_ISREG(found.stx_mode);
  state.directory = S_ISDIR(found.stx_mode);
  state.owned_by_root = found.stx_uid == 0;
  state.sticky = found.stx_mode & S_ISVTX;
  state.mount_top = found.stx_attributes & STATX_ATTR_MOUNT_ROOT;
  // An access control list that lets anyone else write shows in the group's bits.
  state.only_root_can_write = found.stx_uid == 0 && !(found.stx_mode & (S_IWGRP | S_IWOTH));
  if (found.stx_mask & STATX_BTIME) state.born_ns = Nanoseconds(found.stx_btime);
  state.links = found.stx_nlink;
  state.mount_id = found.stx_mnt_id;
  state.id = {makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino};
  state.stamp = {found.stx_size, Nanoseconds(found.stx_mtime), Nanoseconds(found.stx_ctime)};
  return state;
}

}  // namespace

FileState StateOf(int fd) { return Stat(fd, "", 0); }

FileState CachedStateOf(int directory, const std::string& path) {
  return Stat(directory, path.c_str(), AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT);
}

Writers ProbeWriters(int fd) {
  if (fcntl(fd, F_SETLEASE, F_RDLCK) != 0) {
    return errno == EAGAIN ? Writers::kSome : Writers::kUnknown;
  }
  fcntl(fd, F_SETLEASE, F_UNLCK);
  return Writers::kNone;
}

Fd OpenForScan(int place) {
  Fd file = Open(LinkTo(place), O_RDONLY | O_NONBLOCK | O_NOATIME);
  // O_NOATIME is for the file's owner, and for CAP_FOWNER.
  return file || errno != EPERM ? std::move(file) : Open(LinkTo(place), O_RDONLY | O_NONBLOCK);
}

size_t ReadAt(int fd, std::span<char> buffer, uint64_t position) {
  size_t filled = 0;
  // A file that is being rewritten can grow between a read and the look at its size.
  for (int early_ends = 0; filled < buffer.size();) {
    const uint64_t at = position + filled;
    const long count = Check(
        pread(fd, buffer.data() + filled, buffer.size() - filled, static_cast<off_t>(at)), "pread");
    filled += count;
    if (count > 0) continue;
    if (StateOf(fd).stamp.size <= at) break;
    if (++early_ends == kMaxEarlyEnds) ThrowEndedEarly();
  }
  return filled;
}

bool IsInMemory(int fd) {
  static const size_t page_bytes = sysconf(_SC_PAGESIZE);
  const FileState state = StateOf(fd);
  if (!state.known) return false;
  const size_t pages = (state.stamp.size + page_bytes - 1) / page_bytes;
  // To a caller who may not know, mincore says yes for every page, even one far beyond the end.
  const size_t beyond = pages * page_bytes + (size_t{1} << 30U);
  void* mapping = mmap(nullptr, beyond + page_bytes, PROT_NONE, MAP_PRIVATE, fd, 0);
  if (mapping == MAP_FAILED) return false;
  const auto all_there = [mapping](size_t offset, size_t count) {
    std::vector<unsigned char> there(count);
    return mincore(static_cast<char*>(mapping) + offset, count * page_bytes, there.data()) == 0 &&
           std::ranges::all_of(there, [](unsigned char page) { return (page & 1U) != 0; });
  };
  const bool in_memory = pages == 0 || (all_there(0, pages) && !all_there(beyond, 1));
  munmap(mapping, beyond + page_bytes);
  return in_memory;
}

ssize_t ReadWithoutWaiting(int fd, std::span<char> buffer) {
  const iovec part{buffer.data(), buffer.size()};
  const ssize_t count = preadv2(fd, &part, 1, 0, RWF_NOWAIT);
  if (count >= 0 || errno != EOPNOTSUPP) return count;
  // A read on tmpfs takes no lock, and waits only for a page that is in swap.
  struct statfs filesystem {};
  const bool safe =
      fstatfs(fd, &filesystem) == 0 && filesystem.f_type == TMPFS_MAGIC && IsInMemory(fd);
  return safe ? pread(fd, buffer.data(), buffer.size(), 0) : -1;
}

Fd NewMemoryFile(const std::string& name) {
  constexpr size_t kMaxName = 249;
  const char* end = name.c_str() + name.size() - std::min(name.size(), kMaxName);
  return Fd(Check(syscall(SYS_memfd_create, end, MFD_CLOEXEC), "memfd_create"));
}

Fd CopyToMemory(int fd, uint64_t limit) {
  Fd copy = NewMemoryFile("scan");
  for (off_t at = 0; static_cast<uint64_t>(at) < limit;) {
    if (Check(sendfile(copy.get(), fd, &at, limit - at), "sendfile") > 0) continue;
    if (StateOf(fd).stamp.size > static_cast<uint64_t>(at)) ThrowEndedEarly();
    break;
  }
  Check(lseek(copy.get(), 0, SEEK_SET), "lseek");
  return copy;
}

bool TryLock(int fd) {
  const int result = flock(fd, LOCK_EX | LOCK_NB);
  if (result != 0 && errno == EWOULDBLOCK) return false;
  Check(result, "flock");
  return true;
}

bool ChangedThisTick(const Stamp& stamp, bool fine_timestamps) {
  const bool whole_seconds = stamp.changed_ns % kSecondNs == 0;  // FAT counts in twos.
  if (fine_timestamps && !whole_seconds) return false;
  timespec tick{};
  clock_gettime(CLOCK_REALTIME_COARSE, &tick);
  const uint64_t age_ns = Nanoseconds(tick) - stamp.changed_ns;  // Huge for a time in the future.
  return age_ns <= (whole_seconds ? 2 * kSecondNs : 0);
}

Clock::duration AgeOf(const FileState& state) {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  return std::chrono::nanoseconds(std::min<uint64_t>(Nanoseconds(now) - state.born_ns, INT64_MAX));
}

std::string PathOf(int fd, const FileState& state) {
  std::string path = TargetOf(fd);
  if (state.links == 0 && path.ends_with(kDeletedSuffix))
    path.resize(path.size() - kDeletedSuffix.size());
  return path;
}

// The list of a process's mappings is the one place where the kernel prints a path of any length.
std::string LongPathOf(int fd) {
  constexpr size_t kMaxBytes = 16384;
  void* mapping = mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE, fd, 0);
  if (mapping == MAP_FAILED) return ".../";
  const std::string maps = "\n" + ReadProcFile("/proc/self/maps", size_t{1024} * 1024);
  munmap(mapping, 1);

  std::array<char, 24> address{};
  std::snprintf(address.data(), address.size(), "\n%08" PRIxPTR "-",
                reinterpret_cast<uintptr_t>(mapping));
  const size_t start = maps.find(address.data());
  const size_t end = start == std::string::npos ? start : maps.find('\n', start + 1);
  if (end == std::string::npos) return ".../";
  const size_t first = maps.find('/', start);
  const size_t kept = maps.find('/', std::max(start + kMaxBytes, end) - kMaxBytes);
  if (kept >= end) return ".../";
  return (kept == first ? "" : "...") + maps.substr(kept, end - kept);
}

}  // namespace fangate
