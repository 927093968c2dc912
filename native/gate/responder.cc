#include "gate/responder.h"

#include "gate/decision.h"
#include "scope/exemptions.h"
#include "threads/worker.h"

namespace fangate {

void Responder::Pass(Event& event, Reason reason) { Answer(event, reason, true); }

void Responder::Answer(Event& event, Reason reason, bool allow) {
  if (!event.waiting()) return;
  // Counted first, so that whoever got an answer finds it in the counters.
  lane_.counters.CountAnswer(reason, allow, Clock::now() - event.arrival);
  Give(event, allow);
}

void Responder::Give(Event& event, bool allow) {
  if (event.waiting()) lane_.NoteFate(event, allow ? Ledger::Fate::kAllow : Ledger::Fate::kDeny);
  CountUnwritten(answers_.Give(event, allow));
}

void Responder::PassUncounted(Event& event) { Give(event, true); }

void Responder::Flush() { CountUnwritten(answers_.Flush()); }

void Responder::CountUnwritten(size_t answers) {
  while (answers-- > 0) lane_.counters.CountFailure(Failure::kAnswer);
  Worker::NoteProgress();
}

void Responder::Settle(Request& request, const Outcome& found,
                       const std::shared_ptr<const Fd>& file) {
  constexpr size_t kMaxAllowedExecs = 4096;
  const Outcome outcome = Judge(*lane_.rules, request.treatment, request.file, found);
  const Reason reason = outcome.reason;
  const bool waiting = request.event.waiting();
  const bool allow = !waiting || !Denies(request.treatment, reason, request.file) ||
                     (IsFallback(reason) && IsNeededForRecovery(*lane_.rules, request.opener));
  if (IsThreat(reason) && !outcome.selftest) lane_.counters.detections++;
  if (waiting) request.denied = !allow;
  // That a file cannot be scanned is news even after a timeout has been reported.
  const bool first_fallback = IsFallback(reason) && (!std::exchange(request.fell_back, true) ||
                                                     (IsUnscannable(reason) && request.timed_out));
  request.timed_out = reason == Reason::kTimeout;
  const bool noteworthy = IsDetection(reason) || first_fallback;
  const bool folded = noteworthy && !lane_.rules->tracing && repeats_.Fold(request, outcome);
  if (waiting && IsDetection(reason) && !folded) request.opener.ReadOrigin();
  if (waiting && allow && request.access == Access::kExec && request.event.thread != 0) {
    if (allowed_execs_.size() >= kMaxAllowedExecs) allowed_execs_.clear();
    allowed_execs_[request.event.thread] = {request.file.id, request.file.stamp, reason,
                                            Clock::now() + std::chrono::seconds(1)};
  }
  if (outcome.selftest) {
    Give(request.event, allow);
  } else {
    Answer(request.event, reason, allow);
  }
  const bool heard = std::exchange(request.heard, false);
  if (heard && !outcome.selftest) Count(reason);

  if ((noteworthy && !folded) || ((waiting || heard) && lane_.rules->tracing)) {
    // A file that only a failure has left oversize may yet turn out to be listed.
    const bool surely_unscannable = IsUnscannable(reason) && !request.hashing &&
                                    (IsThreat(found.reason) || found.reason == reason);
    const bool take = IsThreat(reason)
                          ? request.treatment.quarantine
                          : surely_unscannable && request.treatment.TakesUnscannable() &&
                                !IsOurProgram(request.file);
    Report(request, outcome, file, take && !outcome.selftest);
  }
  request.event = Event();
}

Clock::time_point Responder::ReportRepeats() {
  if (repeats_.due() != kNever && Clock::now() >= repeats_.due()) ReportAllRepeats();
  return repeats_.due();
}

void Responder::ReportAllRepeats() {
  repeats_.Flush([this](const Request& last, const Outcome& outcome, uint64_t count) {
    Report(last, outcome, {}, false, count);
  });
}

void Responder::Report(const Request& request, const Outcome& outcome,
                       const std::shared_ptr<const Fd>& file, bool take, uint64_t count) {
  const bool quarantine = take && !request.spared;
  const Treatment& treatment = request.treatment;
  // With no signature, it is an oversize file that is allowed by its hash.
  const bool detection = IsDetection(outcome.reason) && !outcome.text.empty();
  const bool fallback = !detection && !IsRoutine(outcome.reason);
  const bool threat = IsThreat(outcome.reason);
  const bool unscannable = IsUnscannable(outcome.reason) && !request.hashing;
  const bool notify = threat || (unscannable && treatment.on_unscannable != OnUnscannable::kLog);
  // By this the quarantine comes back for a file that it has no room for now.
  const Handle handle =
      quarantine && file && lane_.kind == LaneKind::kLocal ? Handle::Of(file->get()) : Handle();
  const DecisionMessage report{
      .event = detection  ? ReportKind::kDetection
               : fallback ? ReportKind::kFallback
                          : ReportKind::kDecision,
      .denied = request.denied,
      .reason = outcome.reason,
      .access = request.access,
      .path = request.path,
      .file = request.file,
      .text = outcome.text,
      .opener = request.opener,
      .monitored = !request.treatment.enforce,
      .quarantine = quarantine,
      .spared = take && request.spared,
      .notify = notify,
      .count = count,
      .remote = lane_.kind == LaneKind::kRemote,
      .handle = handle.bytes(),
      .judged_at = quarantine ? std::string_view(request.judged_at) : "",
      .sha256 = outcome.sha256,
      .signatures = outcome.signatures,
      .swept = request.swept,
      .selftest = outcome.selftest,
  };
  const bool sent =
      lane_.outbox.Send(report, detection || notify ? Outbox::kDetection : Outbox::kRoutine,
                        quarantine || (detection && request.path.empty()) ? file : nullptr);
  if (!sent && (detection || fallback)) lane_.counters.dropped_reports += count;
  if (!sent && (detection || notify)) dropped_findings_++;
}

std::optional<Reason> Responder::TakeExecAnswer(const Event& open, const FileState& file) {
  const auto found = allowed_execs_.extract(open.thread);
  if (!found) return std::nullopt;
  const AllowedExec& exec = found.mapped();
  if (exec.id != file.id || exec.stamp != file.stamp || open.arrival > exec.expires) {
    return std::nullopt;
  }
  return exec.reason;
}

}  // namespace fangate
