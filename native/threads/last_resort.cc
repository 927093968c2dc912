#include "threads/last_resort.h"

#include <unistd.h>

#include <csignal>
#include <ctime>
#include <string>
#include <thread>

#include "sys/process.h"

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

void GuardAgainstStall(std::shared_ptr<const Pulse> pulse) {
  std::thread([pulse = std::move(pulse)] {
    constexpr std::chrono::seconds kNap(1);
    uint64_t last = 0;
    Clock::duration ran{};
    // It counts its naps, since the clock goes on while the process is stopped.
    for (Clock::duration stuck{}; stuck < 5 * kNap;) {
      std::this_thread::sleep_for(kNap);
      if (pulse.use_count() == 1) return;  // The thread has ended.
      const uint64_t beats = pulse->beats;
      if (std::exchange(last, beats) != beats || beats % 2 == 0) {
        stuck = ran = {};
        continue;
      }
      const ThreadState state = ThreadState::Of(pulse->thread);
      const Clock::duration before = std::exchange(ran, state.ran);
      if (!state.runnable) {
        stuck += kNap;
      } else if (before != Clock::duration()) {
        stuck += state.ran - before;
      }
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
