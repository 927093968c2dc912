#include "protocol/words.h"

#include <algorithm>

namespace fangate {

void Counters::CountAnswer(Reason reason, bool allow, Clock::duration waited) {
  const int64_t waited_ns = std::chrono::nanoseconds(waited).count();
  const auto* bound =
      std::lower_bound(kLatencyBoundsUs.begin(), kLatencyBoundsUs.end(), waited_ns / 1000);
  decisions[static_cast<int>(reason)][allow ? 1 : 0]++;
  latency[bound - kLatencyBoundsUs.begin()]++;
  latency_sum_ns += waited_ns;
}

Json Counters::ToJson() const {
  Json by_reason;
  for (size_t at = 0; at < decisions.size(); at++) {
    by_reason.Object(
        kReasonNames[at],
        Json().Number("allow", decisions[at][1].load()).Number("deny", decisions[at][0].load()));
  }
  Json by_bound;
  for (size_t at = 0; at < kLatencyBoundsUs.size(); at++) {
    by_bound.Number(std::to_string(kLatencyBoundsUs[at]), latency[at].load());
  }
  return Json()
      .Object("decisions", by_reason)
      .Object("latency_up_to_us", by_bound)
      .Number("latency_slower", latency.back().load())
      .Number("latency_sum_ns", latency_sum_ns.load())
      .Number("detections", detections.load())
      .Number("cache_entries", cache_entries.load())
      .Number("ignored_files", ignored_files.load())
      .Number("held_descriptors", held_descriptors.load())
      .Number("dropped_reports", dropped_reports.load())
      .Number("lost_events", lost_events.load());
}

}  // namespace fangate
