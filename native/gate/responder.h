// Turns an outcome into an answer, by the watch's policy, and then counts and reports it.
#pragma once

#include <unordered_map>

#include "gate/lane_context.h"
#include "sys/answers.h"
#include "sys/file.h"
#include "sys/process.h"

namespace fangate {

// Somebody's use of a watched file. It can outlive its answer: a verdict that comes later is still
// reported against it.
struct Request {
  Event event;
  Access access = Access::kOpen;
  FileState file;
  std::string path;
  Treatment treatment;
  Opener opener;
  bool heard = false;   // By a listener, which has yet to count it.
  bool copied = false;  // Its event's file is a copy in memory.
  bool denied = false;
  bool fell_back = false;
};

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
  // report of a detection that is to be quarantined, or whose path was too long to read.
  void Settle(Request& request, const Outcome& outcome, const std::shared_ptr<const Fd>& file = {});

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
  void CountUnwritten(size_t answers);
  void Report(const Request& request, const Outcome& outcome,
              const std::shared_ptr<const Fd>& file);

  const LaneContext& lane_;
  Answers answers_;
  std::unordered_map<pid_t, AllowedExec> allowed_execs_;
};

}  // namespace fangate
