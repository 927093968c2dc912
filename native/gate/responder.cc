#include "gate/responder.h"

#include <sys/sysmacros.h>

namespace fangate {
namespace {

bool Denies(Request& request, Reason reason) {
  if (!request.treatment.enforce) return false;
  if (IsThreat(reason)) return true;
  // Node is larger than most size limits, and without it nobody could run `fangate reload`.
  static const FileId our_program = CachedStateOf(AT_FDCWD, "/proc/self/exe").id;
  return request.treatment.denying_fallbacks.Has(reason) &&
         !(request.file.known && request.file.id == our_program) &&
         !IsNeededForRecovery(request.opener);
}

std::string Spell(const FileId& id) {
  return std::to_string(major(id.device)) + ":" + std::to_string(minor(id.device)) + ":" +
         std::to_string(id.inode);
}

}  // namespace

void Responder::Pass(Event& event, Reason reason) { Answer(event, reason, true); }

void Responder::Answer(Event& event, Reason reason, bool allow) {
  if (!event.waiting()) return;
  // Counted first, so that whoever got an answer finds it in the counters.
  lane_.counters.CountAnswer(reason, allow, Clock::now() - event.arrival);
  event.Answer(allow);
}

void Responder::Settle(Request& request, const Outcome& outcome,
                       const std::shared_ptr<const Fd>& file) {
  constexpr size_t kMaxAllowedExecs = 4096;
  const Reason reason = outcome.reason;
  const bool waiting = request.event.waiting();
  const bool allow = !waiting || !Denies(request, reason);
  if (IsThreat(reason)) lane_.counters.detections++;
  if (waiting && IsDetection(reason)) request.opener.ReadOrigin();
  if (waiting && allow && request.access == Access::kExec && request.event.thread != 0) {
    if (allowed_execs_.size() >= kMaxAllowedExecs) allowed_execs_.clear();
    allowed_execs_[request.event.thread] = {request.file.id, request.file.stamp, reason,
                                            Clock::now() + std::chrono::seconds(1)};
  }
  Answer(request.event, reason, allow);

  const bool first_fallback = IsFallback(reason) && !std::exchange(request.fell_back, true);
  if (waiting) request.denied = !allow;
  if (IsDetection(reason) || first_fallback || (waiting && lane_.rules->tracing)) {
    Report(request, outcome, file);
  }
  request.event = Event();
}

void Responder::Report(const Request& request, const Outcome& outcome,
                       const std::shared_ptr<const Fd>& file) {
  const bool detection = IsDetection(outcome.reason);
  const bool fallback = IsFallback(outcome.reason);
  const bool quarantine = IsThreat(outcome.reason) && request.treatment.quarantine;
  const Json report = Message("decision")
                          .Text("event", detection  ? "detection"
                                         : fallback ? "fallback"
                                                    : "decision")
                          .Text("decision", request.denied ? "deny" : "allow")
                          .Text("reason", NameOf(outcome.reason))
                          .Text("access", NameOf(request.access))
                          .Text("path", request.path)
                          .Text("file_id", Spell(request.file.id))
                          .Text("text", outcome.text)
                          .Object("opener", request.opener.ToJson())
                          .Flag("monitored", !request.treatment.enforce)
                          .Flag("quarantine", quarantine)
                          .Flag("remote", lane_.kind == LaneKind::kRemote)
                          .Number("size", request.file.stamp.size)
                          .Text("modified_ns", std::to_string(request.file.stamp.modified_ns));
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
