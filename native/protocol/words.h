// The words for what the gate did, and their counters. src/gate/decision.ts has the same words.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string_view>

#include "protocol/json.h"
#include "sys/fd.h"

namespace fangate {

enum class Access : uint8_t { kOpen, kExec, kRead, kWrite };
constexpr std::array<std::string_view, 4> kAccessNames = {"open", "exec", "read", "write"};

// The fallbacks come first, and the first three verdicts are the ones that the cache keeps.
enum class Reason : uint8_t {
  kTimeout,
  kError,
  kOverload,
  kOversize,
  kClean,
  kInfected,
  kAllowlisted,
  kCachedClean,
  kCachedInfected,
  kMonitor,
  kOutOfScope,
  kExcluded,
  kExempt,
  kWriteOnly,
  kEmpty,
  kNotRegular,
};
constexpr std::array<std::string_view, 16> kReasonNames = {
    "timeout",     "error",        "overload",        "oversize",   "clean",        "infected",
    "allowlisted", "cached_clean", "cached_infected", "monitor",    "out_of_scope", "excluded",
    "exempt",      "write_only",   "empty",           "not_regular"};

constexpr std::string_view NameOf(Access access) { return kAccessNames[static_cast<int>(access)]; }
constexpr std::string_view NameOf(Reason reason) { return kReasonNames[static_cast<int>(reason)]; }

constexpr bool IsFallback(Reason reason) { return reason <= Reason::kOversize; }
constexpr bool IsThreat(Reason reason) {
  return reason == Reason::kInfected || reason == Reason::kCachedInfected;
}
constexpr bool IsDetection(Reason reason) {
  return IsThreat(reason) || reason == Reason::kAllowlisted;
}

// A few values of one of the enums above.
template <class Enum>
struct Set {
  uint32_t bits = 0;

  void Add(Enum value) { bits |= 1U << static_cast<unsigned>(value); }
  bool Has(Enum value) const { return (bits >> static_cast<unsigned>(value)) & 1U; }
};

// A verdict, or the fallback that stands in for one.
struct Outcome {
  Reason reason = Reason::kError;
  std::string text;  // A detection's signature, or what went wrong.
};

// Any thread may write and read these.
struct Counters {
  static constexpr std::array<int64_t, 12> kLatencyBoundsUs = {
      10,      50,      250,       1'000,     5'000,     25'000,
      100'000, 250'000, 1'000'000, 2'500'000, 5'000'000, 30'000'000};

  std::array<std::array<std::atomic<uint64_t>, 2>, kReasonNames.size()> decisions{};
  std::array<std::atomic<uint64_t>, kLatencyBoundsUs.size() + 1> latency{};
  std::atomic<uint64_t> latency_sum_ns = 0;
  std::atomic<uint64_t> detections = 0;
  std::atomic<uint64_t> cache_entries = 0;
  std::atomic<uint64_t> ignored_files = 0;
  std::atomic<uint64_t> held_descriptors = 0;
  std::atomic<uint64_t> dropped_reports = 0;
  std::atomic<uint64_t> lost_events = 0;

  void CountAnswer(Reason reason, bool allow, Clock::duration waited);
  Json ToJson() const;
};

}  // namespace fangate
