#include "sys/kernel_features.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>

#include "sys/exec_feed.h"
#include "sys/fanotify.h"
#include "sys/file.h"
#include "sys/process.h"

namespace fangate {
namespace {

// The kernel checks a mark's flags and mask before it looks for the file, and there is none.
bool AcceptsMark(const Group& group, unsigned flags, uint64_t mask) {
  return !group.Mark(FAN_MARK_ADD | flags, mask, -1) && errno == EBADF;
}

bool AcceptsGroup(unsigned flags) {
  return static_cast<bool>(Fd(fanotify_init(FAN_CLOEXEC | flags, O_RDONLY)));
}

bool HasFineTimestamps(int file) {
  for (int round = 0; round < 4; round++) {
    const uint64_t before = StateOf(file).stamp.changed_ns;
    if (ftruncate(file, round + 1) != 0 || StateOf(file).stamp.changed_ns == before) return false;
  }
  return true;
}

}  // namespace

Features ProbeKernel() {
  const Group group(FAN_CLASS_CONTENT | FAN_REPORT_TID);
  if (!AcceptsMark(group, FAN_MARK_FILESYSTEM, kPermissionEvents)) Check(-1, "fanotify_mark");
  const Fd scratch(Check(syscall(SYS_memfd_create, "probe", MFD_CLOEXEC), "memfd_create"));

  Features features;
  features.evictable_marks = AcceptsMark(group, FAN_MARK_EVICTABLE, FAN_OPEN_PERM);
  features.directory_marks = AcceptsMark(group, FAN_MARK_IGNORE, FAN_OPEN_PERM);
  features.directory_events = AcceptsGroup(FAN_REPORT_DFID_NAME);
  features.open_errors = AcceptsGroup(FAN_REPORT_FD_ERROR);
  features.leases = ReadProcFile("/proc/sys/fs/leases-enable").starts_with('1');
  features.open_flags = !ReadProcFile("/proc/thread-self/syscall").empty();
  features.fine_timestamps = HasFineTimestamps(scratch.get());
  features.process_info = CanAskAboutProcesses();
  features.exec_events = ExecFeed().fd() >= 0;
  return features;
}

}  // namespace fangate
