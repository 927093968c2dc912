// Waits for a worker's descriptors. A program that opens one file after another is back within
// microseconds, sooner than a sleeping thread can be woken, so it pays to stay awake that long.
// Where it does not (events are sparse, or the opener needs this core), it is seldom tried.
#pragma once

#include <poll.h>

#include <algorithm>
#include <span>

#include "sys/fd.h"

namespace fangate {

constexpr Clock::time_point kNever = Clock::time_point::max();

class Poller {
 public:
  void Wait(std::span<pollfd> sources, Clock::time_point until, bool may_spin) {
    if (may_spin && Spin(sources)) return;
    const std::chrono::nanoseconds left = std::max(until - Clock::now(), Clock::duration());
    const timespec limit{left.count() / 1'000'000'000, left.count() % 1'000'000'000};
    ppoll(sources.data(), sources.size(), until == kNever ? nullptr : &limit, nullptr);
  }

 private:
  static constexpr std::chrono::microseconds kSpin{40};
  static constexpr int kLongestPause = 256;

  bool Spin(std::span<pollfd> sources) {
    if (waits_until_spin_-- > 0) return false;
    waits_until_spin_ = 0;
    const Clock::time_point give_up = Clock::now() + kSpin;
    do {
      if (poll(sources.data(), sources.size(), 0) > 0) {
        pause_ /= 2;
        return true;
      }
    } while (Clock::now() < give_up);
    waits_until_spin_ = pause_ = std::min(2 * pause_ + 1, kLongestPause);
    return false;
  }

  int pause_ = 0;
  int waits_until_spin_ = 0;
};

}  // namespace fangate
