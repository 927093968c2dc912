#include "gate/parking.h"

#include <system_error>

#include "sys/open_call.h"
#include "sys/sockets.h"

namespace fangate {

using namespace std::chrono_literals;

Parking::Parking(LaneContext context, int unmount_tracker, int socket)
    : context_(std::move(context)),
      unmount_tracker_(unmount_tracker),
      socket_(CopyFromMainTable(socket)) {
  Worker::Hurry();
  Configure(SharedRules(context_.rules));
  // Only now, so that the groups are never on their way to a table that other threads share.
  Send(socket_.get(), "\n", -1);
}

void Parking::Configure(const SharedRules& rules) {
  if (let_go_) return;
  auto own = std::make_shared<Rules>(*rules);
  for (Filesystem& each : own->filesystems) each.lanes = {static_cast<int>(context_.id)};
  own->features.directory_events = false;  // It places no marks.
  own->no_scanner.reset();                 // No later daemon will be asked about its openers.
  context_.rules = own;
  if (lane_) lane_->Configure(std::move(own));
}

Task::Rest Parking::OnIdle() { return lane_ ? lane_->OnIdle() : Rest{.sources = {socket_.get()}}; }

void Parking::OnReadable(int source) {
  if (lane_) return lane_->OnReadable(source);
  if (socket_) ReceiveParts();
}

void Parking::ReceiveParts() {
  const auto group = [this](Fd fd) {
    return std::make_shared<const Group>(std::move(fd), context_.rules->features.open_errors);
  };
  try {
    for (char part = 0;;) {
      std::optional<Received> received = Receive(socket_.get(), {&part, 1});
      if (!received) return;
      if (received->size == 0) break;
      if (part == GateLane::kLedger) ledger_ = std::move(received->fd);
      if (part == GateLane::kExpress) express_ = group(std::move(received->fd));
      if (part == GateLane::kGate) gate_ = group(std::move(received->fd));
      if (part == GateLane::kFarewell) gate_ = express_ = nullptr;
    }
  } catch (const std::system_error&) {
    // A reset is an end like any other.
  }
  TakeOver();
  context_.outbox.Send(UnparkedMessage{context_.id, lane_.has_value()});
}

void Parking::TakeOver() {
  socket_ = Fd();
  if (!gate_) return express_.reset();
  // Before anything is read here, which would get the same numbers.
  JudgeWhatWasRead();
  const MarkGroups groups{{gate_}, kPermissionEvents, express_};
  // Nobody withdraws the daemon's marks on files any more, and the guard's waiters would pin them.
  groups.Flush();
  lane_.emplace(context_, unmount_tracker_, groups);
}

void Parking::JudgeWhatWasRead() {
  // All are looked at first: each answer wakes every waiter, and only a sleeping one shows its
  // call.
  std::vector<int> allowed;
  const Clock::time_point start = Clock::now();
  for (const Ledger::Entry& entry : Ledger(std::move(ledger_)).List()) {
    // An unknown one surely waits, and will sleep. A denied one may have run on long ago.
    const Clock::time_point give_up = start + (entry.fate == Ledger::Fate::kUnknown ? 1s : 50ms);
    if (std::optional<Request> request = RequestToDeny(entry, give_up - Clock::now())) {
      denials_.push_back({entry.number, std::move(*request), Fd()});
    } else {
      allowed.push_back(entry.number);
    }
    Worker::NoteProgress();
  }
  for (const int number : allowed) AnswerByNumber(number, true);
  std::erase_if(denials_, [this](Denial& denial) {
    denial.placeholder = Fd(fcntl(gate_->fd(), F_DUPFD_CLOEXEC, denial.number));
    if (denial.placeholder.get() == denial.number) return false;
    // Whatever has that number might give it up.
    Deny(denial);
    return true;
  });
}

bool Parking::AnswerByNumber(int number, bool allow) const {
  Worker::NoteProgress();
  return gate_->AnswerByNumber(number, allow) ||
         (express_ && express_->AnswerByNumber(number, allow));
}

void Parking::Deny(const Denial& denial) {
  if (!AnswerByNumber(denial.number, false)) return;
  const DecisionMessage report{.event = ReportKind::kFallback,
                               .denied = true,
                               .reason = Reason::kStopped,
                               .path = denial.request.path,
                               .file = denial.request.file,
                               .text = "it died before it had answered",
                               .opener = denial.request.opener};
  context_.outbox.Send(report);
}

std::optional<Request> Parking::RequestToDeny(const Ledger::Entry& entry,
                                              Clock::duration patience) {
  if (entry.fate == Ledger::Fate::kAllow) return std::nullopt;
  const Rules& rules = *context_.rules;
  Request request;
  request.opener = Opener::Of(entry.thread, rules.features);
  if (IsNeededForRecovery(rules, request.opener) ||
      exemptions_.Covers(rules, nullptr, request.opener))
    return std::nullopt;
  request.opener.ReadOrigin();
  const Fd file = FileBeingOpenedBy(entry.thread, patience);
  if (!file) return request;

  request.file = CachedStateOf(file.get());
  Scope scope;
  for (const Access access : {Access::kOpen, Access::kExec, Access::kRead}) {
    if (!scope.treatment)
      scope = ScopeOfFile(rules, context_.id, file.get(), request.file, access, entry.thread);
  }
  // The opener can mislead us about the file, so this undoes no denial.
  if (entry.fate != Ledger::Fate::kDeny && IsAmong(scope.exempt, request.opener))
    return std::nullopt;
  request.path = std::move(scope.path);
  if (OpenFlags().ModeOf(entry.thread, {}) == OpenFlags::Mode::kWriteOnly) return std::nullopt;
  const bool needs_verdict = scope.treatment && request.file.regular && request.file.stamp.size > 0;
  if (needs_verdict || entry.fate == Ledger::Fate::kDeny) return request;
  return std::nullopt;
}

void Parking::LetGo(uint32_t request) {
  // A gate that is dying can be held up before it has closed its socket.
  if (socket_) ReceiveParts();
  if (socket_) TakeOver();
  let_go_ = true;
  for (const Denial& denial : std::exchange(denials_, {})) Deny(denial);
  if (lane_) return lane_->Stop(request);
  context_.outbox.Send(DoneReply{request});
}

}  // namespace fangate
