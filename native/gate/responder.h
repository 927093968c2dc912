// Turns an outcome into an answer, by the watch's policy, and then counts and reports it.
#pragma once

#include <unordered_map>

#include "gate/lane_context.h"
#include "gate/repeats.h"
#include "sys/answers.h"

namespace fangate {

class Responder {
 public:
  explicit Responder(const LaneContext& lane) : lane_(lane) {}

  // Allows an event that needs no verdict and no report.
  void Pass(Event& event, Reason reason);

  // For an open that another group will hear of too.
  void PassUncounted(Event& event);

  // See answers.h. Whoever turns this on must flush before the lane rests.
  void Gather(bool on) { answers_.Gather(on); }
  size_t gathered() const { return answers_.gathered(); }
  void Flush();

  // Counts a use that a listener has heard of, and that needs nothing more.
  void Count(Reason reason) { lane_.counters.CountAnswer(reason, true, {}); }

  // Answers the request if it still waits, and reports what is worth it. `file` goes with the
  // report if it is to be quarantined, or is a detection whose path was too long to read.
  void Settle(Request& request, const Outcome& found, const std::shared_ptr<const Fd>& file = {});

  // How many reports of a detection or of an unscannable file have found no room so far.
  uint64_t dropped_findings() const { return dropped_findings_; }

  // Sends the counts of repeats that are due, and returns when the next are.
  Clock::time_point ReportRepeats();
  void ReportAllRepeats();

  // execve raises an open event right after its exec event. Given an open, this returns the reason
  // for which that exec was just allowed, so that one execve never waits or is reported twice.
  std::optional<Reason> TakeExecAnswer(const Event& open, const FileState& file);

 private:
  struct AllowedExec {
    FileId id;
    Stamp stamp;
    Reason reason;
    Clock::time_point expires;
  };

  void Answer(Event& event, Reason reason, bool allow);
  void Give(Event& event, bool allow);
  void CountUnwritten(size_t answers);
  void Report(const Request& request, const Outcome& outcome, const std::shared_ptr<const Fd>& file,
              bool take, uint64_t count = 1);

  const LaneContext& lane_;
  Repeats repeats_;
  Answers answers_;
  std::unordered_map<pid_t, AllowedExec> allowed_execs_;
  uint64_t dropped_findings_ = 0;
};

}  // namespace fangate
