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
  CountUnwritten(answers_.Give(event, allow));
}

void Responder::PassUncounted(Event& event) { CountUnwritten(answers_.Give(event, true)); }

void Responder::Flush() { CountUnwritten(answers_.Flush()); }

void Responder::CountUnwritten(size_t answers) {
  while (answers-- > 0) lane_.counters.CountFailure(Failure::kAnswer);
  Worker::NoteProgress();
}

void Responder::Settle(Request& request, const Outcome& outcome,
                       const std::shared_ptr<const Fd>& file) {
  constexpr size_t kMaxAllowedExecs = 4096;
  const Reason reason = outcome.reason;
  const bool waiting = request.event.waiting();
  const bool allow = !waiting || !Denies(request.treatment, reason, request.file) ||
                     (IsFallback(reason) && IsNeededForRecovery(*lane_.rules, request.opener));
  if (IsThreat(reason)) lane_.counters.detections++;
  if (waiting && IsDetection(reason)) request.opener.ReadOrigin();
  if (waiting && allow && request.access == Access::kExec && request.event.thread != 0) {
    if (allowed_execs_.size() >= kMaxAllowedExecs) allowed_execs_.clear();
    allowed_execs_[request.event.thread] = {request.file.id, request.file.stamp, reason,
                                            Clock::now() + std::chrono::seconds(1)};
  }
  Answer(request.event, reason, allow);
  const bool heard = std::exchange(request.heard, false);
  if (heard) Count(reason);

  const bool first_fallback = IsFallback(reason) && !std::exchange(request.fell_back, true);
  if (waiting) request.denied = !allow;
  if (IsDetection(reason) || first_fallback || ((waiting || heard) && lane_.rules->tracing)) {
    Report(request, outcome, file);
  }
  request.event = Event();
}

void Responder::Report(const Request& request, const Outcome& outcome,
                       const std::shared_ptr<const Fd>& file) {
  const bool detection = IsDetection(outcome.reason);
  const bool fallback = IsFallback(outcome.reason);
  const bool quarantine = IsThreat(outcome.reason) && request.treatment.quarantine;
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
      .remote = lane_.kind == LaneKind::kRemote,
  };
  const bool sent =
      lane_.outbox.Send(report, detection ? Outbox::kDetection : Outbox::kRoutine,
                        quarantine || (detection && request.path.empty()) ? file : nullptr);
  if (!sent && (detection || fallback)) lane_.counters.dropped_reports++;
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
