// The processes that the gate must not make wait, and those that a fallback must not deny.
#pragma once

#include <unordered_set>

#include "scope/rules.h"
#include "sys/process.h"

namespace fangate {

// Whether the scanner could fail to come back if this process were denied a file: the service
// manager, or root in one of the rules' recovery cgroups.
bool IsNeededForRecovery(const Rules& rules, Opener& opener);

bool IsAmong(const Exempt* exempt, const Opener& opener);

// Finds the processes whose opens are never scanned.
class Exemptions {
 public:
  // `here` is whom the file's place exempts, if anyone.
  bool Covers(const Rules& rules, const Exempt* here, const Opener& opener);

 private:
  bool DescendsFromUsOrScanner(const Rules& rules, const Opener& opener);

  // Parents lately found to be neither ours nor the scanner's, to spare the walk up from them.
  std::unordered_set<pid_t> strangers_;
  std::vector<pid_t> strangers_to_;
  Clock::time_point strangers_expire_;
};

}  // namespace fangate
