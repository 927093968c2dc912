// Ways to end a daemon that can no longer answer. Its end lets every waiting opener go on.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <chrono>
#include <memory>
#include <string_view>

namespace fangate {

// Says why on stderr and kills the process.
[[noreturn]] void Die(std::string_view why);

// A thread's sign of life. Any thread may read it.
struct Pulse {
  std::atomic<uint64_t> beats = 0;  // Odd while it works, and different after each step.
  std::atomic<pid_t> thread = 0;
};

// Ends the process if a thread is stuck in one step for five seconds. Time that it spends in line
// for a processor does not count, nor time for which the whole process is stopped.
void GuardAgainstStall(std::shared_ptr<const Pulse> pulse);

// Has the kernel kill the process unless this is called again in time, even if it is stopped.
// The service manager's watchdog is not enough: the manager may itself be waiting for us.
void KillAfter(std::chrono::milliseconds delay);

}  // namespace fangate
