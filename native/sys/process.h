// What /proc says about the process behind an event, and whether it may be made to wait.
// Only files that the kernel serves without waiting for that process or a file server are read.
#pragma once

#include <string>
#include <unordered_set>

#include "scope/rules.h"

namespace fangate {

struct Opener {
  pid_t pid = 0;
  pid_t parent = 0;
  int64_t uid = -1;
  std::string exe;
  int64_t login_uid = -1;
  std::string cgroup;

  static Opener Of(pid_t thread, const Features& features);

  // Adds the login user and the cgroup. Call it while the process still waits.
  void ReadOrigin();

  Json ToJson() const;
};

// The probe for Features::process_info.
bool CanAskAboutProcesses();

// Tells how a waiting thread is opening its file.
class OpenFlags {
 public:
  // True only if that is known to be for writing alone.
  bool AreWriteOnly(pid_t thread);

 private:
  std::string ReadSyscall(pid_t thread);

  // Long waits move this into the future, ten times as far. Far enough out, nothing waits at all.
  Clock::time_point debt_paid_;
};

// Whether the scanner could fail to come back if this process were denied a file: the service
// manager, the journal, and whatever runs in the scanner's service or ours.
bool IsNeededForRecovery(Opener& opener);

// Finds the processes whose opens are never scanned.
class Exemptions {
 public:
  bool Covers(const Rules& rules, const Opener& opener);

 private:
  bool DescendsFromUsOrScanner(const Rules& rules, const Opener& opener);

  // Parents lately found to be neither ours nor the scanner's, to spare the walk up from them.
  std::unordered_set<pid_t> strangers_;
  std::vector<pid_t> strangers_to_;
  Clock::time_point strangers_expire_;
};

}  // namespace fangate
