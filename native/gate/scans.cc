#include "gate/scans.h"

#include <algorithm>

#include "gate/decision.h"
#include "scope/scope.h"

namespace fangate {
namespace {

// The quarantine takes the very file that was scanned, and a long path is read from it.
bool NeedsFile(const Request& request) {
  return request.treatment.quarantine || request.treatment.TakesUnscannable() ||
         request.path.empty();
}

bool IsOversize(const Request& request) { return request.treatment.IsOversize(request.file); }

// Up to this size, an opener waits to learn whether an oversize file is on a block list.
constexpr uint64_t kQuicklyHashedBytes = uint64_t{256} << 20U;

// Each open of a database or a disk image would hash it again, and no list has such a file.
bool IsWorthHashingForBlocks(FileProbe& file) {
  return file.state.stamp.size <= kQuicklyHashedBytes ? file.writers() != Writers::kSome
                                                      : file.IsSteady();
}

}  // namespace

std::shared_ptr<OpenFile> Scans::FileOf(uint64_t id) const {
  const auto found = scans_.find(id);
  if (found == scans_.end()) return nullptr;
  const auto current = current_.find(found->second.key);
  return current != current_.end() && current->second == id ? found->second.fd : nullptr;
}

bool Scans::Covers(FileProbe& file) {
  const auto current = current_.find(file.key);
  if (current == current_.end()) return false;
  const FileState& scanned = scans_.at(current->second).file;
  if (scanned.id == file.state.id && file.StillMatches(scanned.stamp)) return true;
  current_.erase(current);
  return false;
}

void Scans::ForEachAwaited(const std::function<void(uint64_t, int)>& each) const {
  for (const auto& [id, scan] : scans_) {
    if (!scan.waiters.empty()) each(scan.key, scan.fd->get());
  }
}

void Scans::ForEachWaiter(const std::function<void(const Request&)>& each) const {
  for (const auto& [id, scan] : scans_) {
    for (const Waiter& waiter : scan.waiters) each(waiter.request);
  }
}

uint64_t Scans::Submit(Request request, FileProbe& file) {
  const Rules& rules = *lane_.rules;
  const Treatment& treatment = request.treatment;
  std::optional<Outcome> outcome = OutcomeWithoutScan(rules, request.file, {}, treatment);
  if (!outcome && IsOversize(request) && !MayBeReleased(rules, treatment) &&
      !IsWorthHashingForBlocks(file))
    outcome = Oversize();
  if (outcome) {
    responder_.Settle(request, *outcome, std::shared_ptr<const Fd>(request.event.file));
    return 0;
  }
  // Nobody waits for the hash of an oversize file that is allowed anyway.
  const bool waits = request.event.waiting() && treatment.enforce &&
                     (!IsOversize(request) ||
                      (rules.allows_hashes && treatment.denying_fallbacks.Has(Reason::kOversize)) ||
                      (rules.blocks_hashes && request.file.stamp.size <= kQuicklyHashedBytes));
  const bool lenient = waits && rules.LetsGoAhead(treatment);
  uint64_t id = Covers(file) ? current_.at(file.key) : 0;
  // A background scan may sit at the back of the queue, which is no place for a process to wait.
  // So may one whose own deadline has passed.
  if (id != 0 && waits && (scans_.at(id).background || scans_.at(id).timeout < treatment.timeout))
    id = 0;
  if (id != 0 && !lenient && scans_.at(id).lenient) id = 0;
  if (id != 0 && IsOversize(request) != scans_.at(id).oversize) id = 0;

  if ((id == 0 || waits) && !HasRoomFor(request.opener.uid)) {
    // With no scanner, the policy's answer to that must not be swapped for another by a crowd.
    const Outcome full{Reason::kOverload, "too many files are waiting for a scan"};
    responder_.Settle(request, rules.no_scanner.value_or(full));
    return 0;
  }
  if (id == 0) id = Start(request, file, !waits, lenient);
  Scan& scan = scans_.at(id);
  if (waits) {
    const Clock::time_point deadline = request.event.arrival + treatment.timeout;
    Charge(request.opener.uid, 1);
    waiters_++;
    deadlines_.emplace(deadline, id);
    scan.waiters.push_back({std::move(request), deadline});
  } else {
    Add(id, std::move(request));
  }
  return id;
}

void Scans::Add(uint64_t id, Request request) {
  Scan& scan = scans_.at(id);
  if (!scan.fd && NeedsFile(request)) scan.fd = request.event.file;
  const bool oversize = request.event.waiting() && IsOversize(request);
  LetGo(scan, std::move(request), {oversize ? Reason::kOversize : Reason::kMonitor, ""});
}

uint64_t Scans::Start(const Request& request, FileProbe& file, bool background, bool lenient) {
  const uint64_t id = ++last_id_;
  if (!lane_.rules->stands_in && file.IsSteady()) current_[file.key] = id;
  const bool copy =
      background && lane_.kind != LaneKind::kRemote && !NeedsFile(request) && !IsOversize(request);
  scans_[id] = {copy ? nullptr : request.event.file,
                file.key,
                file.state,
                Clock::now(),
                request.opener.uid,
                background,
                lenient,
                IsOversize(request),
                request.treatment.timeout,
                {},
                {}};
  Charge(request.opener.uid, 1);
  if (lane_.rules->stands_in) return id;
  const Priority waited_for = request.access == Access::kExec ? Priority::kExec : Priority::kOpen;
  const ScanMessage message{
      .lane = lane_.id,
      .id = id,
      .size = file.state.stamp.size,
      .max_size = request.treatment.max_file_size,
      .timeout = request.treatment.timeout,
      .uid = request.opener.uid,
      .priority = background ? Priority::kBackground : waited_for,
      .remote = lane_.kind == LaneKind::kRemote,
      .copy = copy && !request.copied,
      .lenient = lenient,
      .changed_ms = file.state.stamp.changed_ns / 1'000'000,
      .device = file.state.id.device,
      .exe = request.opener.exe,
      .path = request.path,
  };
  lane_.outbox.Send(message, Outbox::kEssential, request.event.file);
  return id;
}

// Answers a request that gets no verdict now, and keeps it for the one to come.
void Scans::LetGo(Scan& scan, Request request, const Outcome& outcome) {
  constexpr size_t kMaxPerScan = 256;
  constexpr size_t kMaxPerLane = 8192;
  const bool keep =
      scan.answered.empty() || (scan.answered.size() < kMaxPerScan && answered_ < kMaxPerLane);
  if (keep && request.event.waiting()) request.opener.ReadOrigin();
  // An oversize file is not reported, or taken, before it is known that its hash is not listed.
  const bool quiet = keep && IsOversize(request) && !std::exchange(request.fell_back, true);
  request.hashing = IsOversize(request);
  responder_.Settle(request, outcome);
  request.hashing = false;
  if (quiet) request.fell_back = false;
  if (keep) {
    scan.answered.push_back(std::move(request));
    answered_++;
  } else {
    scan.answered_unnamed++;
  }
}

Reason Scans::ReasonOf(uint64_t id, const Outcome& outcome) const {
  const auto found = scans_.find(id);
  if (found == scans_.end() || found->second.answered.empty()) return outcome.reason;
  const Request& last = found->second.answered.back();
  return Judge(*lane_.rules, last.treatment, last.file, outcome).reason;
}

void Scans::Release(const Waiter& waiter) {
  Charge(waiter.request.opener.uid, -1);
  waiters_--;
}

void Scans::Conclude(const Scan& scan, Request& request, const Outcome& outcome) {
  if (outcome.reason == Reason::kRechecking && scan.fd)
    rechecks_.AskOrCount(rechecks_.For(request, *scan.fd), scan.fd);
  const bool passed = outcome.reason == Reason::kClean || outcome.reason == Reason::kRechecking;
  if (passed && request.read_write && request.treatment.rechecks && lane_.kind != LaneKind::kRemote)
    reopens_.NoteClean(scan.key, request);
  responder_.Settle(request, outcome, scan.fd);
}

std::optional<Scans::FoundClean> Scans::Resolve(uint64_t id, const Outcome& outcome,
                                                Clock::duration age) {
  auto found = scans_.extract(id);
  if (!found) return std::nullopt;
  Scan& scan = found.mapped();
  const auto current = current_.find(scan.key);
  const bool holds = current != current_.end() && current->second == id;
  // Nobody goes ahead on an earlier verdict after this, even if this one cannot be kept.
  if (IsThreat(outcome.reason) || IsUnscannable(outcome.reason)) {
    reopens_.Forget(scan.key);
    cache_.hot().Erase(scan.key);
    const VerdictTable::Entry* last = cache_.verdicts().Find(scan.key, &scan.file.id);
    if (last && last->outdated) cache_.verdicts().Erase(scan.key, &scan.file.id);
  }
  if (holds) {
    current_.erase(current);
    cache_.Remember(scan.key, scan.file, outcome, scan.started - age, scan.oversize);
  }

  for (Waiter& waiter : scan.waiters) {
    Conclude(scan, waiter.request, outcome);
    Release(waiter);
  }
  for (Request& request : scan.answered) Conclude(scan, request, outcome);
  if (IsDetection(outcome.reason)) lane_.counters.dropped_reports += scan.answered_unnamed;
  answered_ -= scan.answered.size();
  Charge(scan.uid, -1);
  if (!scan.fd) return std::nullopt;

  // The file may have been deleted, or its filesystem unmounted, during the scan.
  if (lane_.kind == LaneKind::kLocal && !FindMount(*lane_.rules, scan.file.mount_id).first) {
    scan.fd->CloseThrough(lane_.closer, OpenFile::When::kAlways);
  } else if (lane_.kind != LaneKind::kRemote) {
    lane_.PlanClose(*scan.fd, CachedStateOf(scan.fd->get()));
  }
  if (!holds || outcome.reason != Reason::kClean || !scan.file.only_root_can_write)
    return std::nullopt;
  return FoundClean{scan.fd, scan.started - age};
}

Clock::time_point Scans::Expire() {
  for (; !deadlines_.empty(); deadlines_.pop()) {
    const auto [deadline, id] = deadlines_.top();
    const auto found = scans_.find(id);
    if (found == scans_.end()) continue;
    const Clock::time_point now = Clock::now();
    if (deadline > now) return deadline;
    if (lane_.rules->stands_in) {
      Resolve(id, {Reason::kStopped, "it was not back within the timeout"});
      continue;
    }

    Scan& scan = found->second;
    for (Waiter& waiter : scan.waiters) {
      if (waiter.deadline > now) continue;
      Release(waiter);
      const Outcome late{Reason::kTimeout, "no verdict within the timeout"};
      LetGo(scan, std::move(waiter.request), lane_.rules->no_scanner.value_or(late));
    }
    std::erase_if(scan.waiters, [now](const Waiter& waiter) { return waiter.deadline <= now; });
  }
  return kNever;
}

void Scans::FailAll(const Outcome& outcome) {
  while (!scans_.empty()) Resolve(scans_.begin()->first, outcome);
}

// A user may hold up to twice what is still free, which always leaves room for the next user.
// The same goes for every lane but the local gate, since a hung lane never gives anything back.
bool Scans::HasRoomFor(int64_t uid) const {
  constexpr uint64_t kNeeded = 2;  // One for the scan and one for the waiter.
  const uint64_t used = lane_.counters.held_descriptors + kNeeded;
  if (used > lane_.rules->descriptor_budget) return false;
  const uint64_t share = 2 * (lane_.rules->descriptor_budget - used);
  const auto user = held_by_user_.find(uid);
  return (user == held_by_user_.end() || user->second < share) && (lane_.id == 0 || held_ < share);
}

void Scans::Charge(int64_t uid, int descriptors) {
  held_ += descriptors;
  lane_.counters.held_descriptors += descriptors;
  if ((held_by_user_[uid] += descriptors) == 0) held_by_user_.erase(uid);
}

}  // namespace fangate
