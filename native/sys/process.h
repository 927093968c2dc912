// What /proc says about the process behind an event.
// Only files that the kernel serves without waiting for that process or a file server are read.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "sys/fd.h"
#include "sys/file.h"
#include "sys/kernel_features.h"

namespace fangate {

struct Opener {
  pid_t pid = 0;
  pid_t parent = 0;
  int64_t uid = -1;
  std::string exe;
  int64_t login_uid = -1;
  std::string cgroup;
  std::optional<FileId> program{};  // Kept for a process that may be gone when it is asked for.

  static Opener Of(pid_t thread, const Features& features);

  // Adds the login user and the cgroup. Call it while the process still waits.
  void ReadOrigin();

  // The file that it is running, whatever `exe` calls it.
  std::optional<FileId> Program() const;
  FileState ProgramState() const;
};

struct Ancestor {
  std::string name;
  pid_t parent = -1;

  static Ancestor Of(pid_t pid);
};

bool IsOurThread(pid_t thread);

// Whether a process has a descriptor of the file. Nothing if it has too many to look through.
enum class OpenFor { kAnything, kWriting };
std::optional<bool> HasOpen(pid_t pid, const FileId& file, OpenFor purpose = OpenFor::kAnything);

// The same, but it gives that descriptor's number, or -1.
std::optional<int> DescriptorOf(pid_t pid, const FileId& file, OpenFor purpose);
bool WritesThrough(pid_t pid, int descriptor, const FileId& file);

// The directory that is a thread's root, with O_PATH.
Fd OpenRootOf(pid_t thread);

// Whether a thread of ours could run, and how long it has so far.
struct ThreadState {
  bool runnable = false;
  Clock::duration ran{};

  static ThreadState Of(pid_t thread);
};

// The probe for Features::process_info.
bool CanAskAboutProcesses();

// The call in which a thread sleeps. Its number is -1 if it is in none, or has gone.
struct SystemCall {
  long number = -1;
  std::array<uint64_t, 3> arguments{};

  // Nothing if the thread is still running when `patience` has passed.
  static std::optional<SystemCall> Of(pid_t thread, Clock::duration patience);
};

// Tells how a waiting thread is opening its file.
class OpenFlags {
 public:
  enum class Mode { kOther, kWriteOnly, kReadWrite };

  // kOther unless more is known. Nothing if it is too early to tell: the call shows only while the
  // thread sleeps, and every answer of its group wakes it.
  std::optional<Mode> ModeOf(pid_t thread, Clock::duration waited);

 private:
  // Long waits move this into the future, ten times as far. Far enough out, nothing waits at all.
  Clock::time_point debt_paid_;
};

}  // namespace fangate
