#include "gate/repeats.h"

namespace fangate {
namespace {

constexpr std::chrono::seconds kInterval(1);
// No less than the log's own bursts, so that it alone decides which lines are written.
constexpr uint64_t kBurst = 200;
// Further runs are reported one by one.
constexpr size_t kMaxRuns = 512;

bool IsSame(const Request& one, const Request& other) {
  return one.file.id == other.file.id && one.file.stamp == other.file.stamp &&
         one.opener.uid == other.opener.uid && one.denied == other.denied && one.path == other.path;
}

}  // namespace

bool Repeats::Fold(const Request& request, const Outcome& outcome) {
  const uint64_t key = std::hash<std::string>()(request.path) ^ FileId::Hash()(request.file.id) ^
                       static_cast<uint64_t>(request.opener.uid) << 8U ^
                       static_cast<uint64_t>(outcome.reason);
  if (!runs_.contains(key) && runs_.size() >= kMaxRuns) return false;
  if (runs_.empty()) due_ = Clock::now() + kInterval;
  Run& run = runs_[key];
  if (run.reported < kBurst) {
    if (++run.reported < kBurst) return false;
    run.last = {{}, request.access, request.file, request.path, request.treatment, {}};
    run.last.opener.uid = request.opener.uid;
    run.last.denied = request.denied;
    run.outcome = outcome;
    return false;
  }
  if (!IsSame(run.last, request) || run.outcome.reason != outcome.reason ||
      run.outcome.text != outcome.text)
    return false;
  if (run.last.opener.pid != request.opener.pid) {
    run.last.opener = request.opener;
    if (request.event.waiting()) run.last.opener.ReadOrigin();
  }
  run.folded++;
  return true;
}

void Repeats::Flush(const Summarise& summarise) {
  std::erase_if(runs_, [](const auto& each) { return each.second.folded == 0; });
  for (auto& [key, run] : runs_) {
    summarise(run.last, run.outcome, std::exchange(run.folded, 0));
    // A summary comes without its file, so only a report of its own has the quarantine try again.
    if (run.last.treatment.quarantine || run.last.treatment.TakesUnscannable()) run.reported--;
  }
  due_ = runs_.empty() ? kNever : Clock::now() + kInterval;
}

}  // namespace fangate
