// What the gate has done since it started. Any thread may write and read these.
#pragma once

#include <atomic>

#include "protocol/words.h"
#include "sys/fd.h"

namespace fangate {

struct Counters {
  using Count = std::atomic<uint64_t>;

  static constexpr std::array<int64_t, 12> kLatencyBoundsUs = {
      10,      50,      250,       1'000,     5'000,     25'000,
      100'000, 250'000, 1'000'000, 2'500'000, 5'000'000, 30'000'000};

  struct Answers {
    Count allow = 0;
    Count deny = 0;
  };

  std::array<Answers, kCountOf<Reason>> decisions{};
  std::array<Count, kLatencyBoundsUs.size() + 1> latency{};
  Count latency_sum_ns = 0;
  Count detections = 0;
  Count cache_entries = 0;
  Count cache_tables = 0;  // That share those entries. Not reported.
  Count ignored_files = 0;
  Count ignored_directories = 0;
  Count held_descriptors = 0;
  Count dropped_reports = 0;
  Count lost_events = 0;
  std::array<Count, kCountOf<FlushCause>> cache_flushes{};
  std::array<Count, kCountOf<Failure>> failures{};

  void CountAnswer(Reason reason, bool allow, Clock::duration waited);
  void CountFlush(FlushCause cause) { cache_flushes[static_cast<size_t>(cause)]++; }
  void CountFailure(Failure failure) { failures[static_cast<size_t>(failure)]++; }
};

}  // namespace fangate
