// Ways to end a daemon that can no longer answer. Its end lets every waiting opener go on.
#pragma once

#include <atomic>
#include <chrono>
#include <memory>
#include <string_view>

namespace fangate {

// Says why on stderr and kills the process.
[[noreturn]] void Die(std::string_view why);

// Ends the process if a worker stays in one round of work for five seconds. It counts its own
// naps, not the clock, so that a process that was stopped as a whole is not taken for stalled.
void GuardAgainstStall(std::shared_ptr<const std::atomic<uint64_t>> pulse);

// Has the kernel kill the process unless this is called again in time, even if it is stopped.
// The service manager's watchdog is not enough: the manager may itself be waiting for us.
void KillAfter(std::chrono::milliseconds delay);

}  // namespace fangate
