#include "protocol/counters.h"

#include <algorithm>

namespace fangate {

void Counters::CountAnswer(Reason reason, bool allow, Clock::duration waited) {
  const int64_t waited_ns = std::chrono::nanoseconds(waited).count();
  const auto* bound =
      std::lower_bound(kLatencyBoundsUs.begin(), kLatencyBoundsUs.end(), waited_ns / 1000);
  Answers& answers = decisions[static_cast<size_t>(reason)];
  (allow ? answers.allow : answers.deny)++;
  latency[bound - kLatencyBoundsUs.begin()]++;
  latency_sum_ns += waited_ns;
}

}  // namespace fangate
