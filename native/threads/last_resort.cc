#include "threads/last_resort.h"

#include <unistd.h>

#include <csignal>
#include <ctime>
#include <string>
#include <thread>

#include "sys/fd.h"

namespace fangate {

void Die(std::string_view why) {
  // On another thread, since a write to stderr can block.
  std::thread([line = "fangate: " + std::string(why) + "\n"] {
    Write(STDERR_FILENO, line.data(), line.size());
  }).detach();
  std::this_thread::sleep_for(std::chrono::milliseconds(50));
  // Not abort(): a core dump opens files, and would wait for us.
  kill(getpid(), SIGKILL);
  _exit(1);
}

void GuardAgainstStall(std::shared_ptr<const std::atomic<uint64_t>> pulse) {
  std::thread([pulse = std::move(pulse)] {
    for (uint64_t last = 0, naps = 0; naps < 5;) {
      std::this_thread::sleep_for(std::chrono::seconds(1));
      const uint64_t now = *pulse;
      naps = now == last && now % 2 == 1 ? naps + 1 : 0;
      last = now;
    }
    Die("the gate thread has stalled; ending the process so that waiting openers go on");
  }).detach();
}

void KillAfter(std::chrono::milliseconds delay) {
  static timer_t timer = [] {
    sigevent action{};
    action.sigev_notify = SIGEV_SIGNAL;
    action.sigev_signo = SIGKILL;
    timer_t created{};
    Check(timer_create(CLOCK_MONOTONIC, &action, &created), "timer_create");
    return created;
  }();
  const itimerspec setting{{}, {delay.count() / 1000, delay.count() % 1000 * 1'000'000}};
  Check(timer_settime(timer, 0, &setting, nullptr), "timer_settime");
}

}  // namespace fangate
