#include "cache/ignore_marks.h"

#include <algorithm>
#include <cerrno>
#include <mutex>

#include "scope/scope.h"

namespace fangate {
namespace {

constexpr unsigned kIgnore = FAN_MARK_ADD | FAN_MARK_IGNORED_MASK | FAN_MARK_EVICTABLE;
constexpr unsigned kStopIgnoring = FAN_MARK_REMOVE | FAN_MARK_IGNORED_MASK;

// write() clears an ignore mark by itself. FAN_CLOSE_WRITE is for root's writes through a mapping.
constexpr uint64_t kChanges = FAN_ATTRIB | FAN_CLOSE_WRITE;

// Marks have no age, so all are removed this often, and none is placed in a verdict's last period.
Clock::duration SweepPeriod(const Rules& rules) { return rules.cache_max_age / 8; }

}  // namespace

struct IgnoreMarks::State {
  State(std::shared_ptr<const Group> gate, Counters& counters)
      : gate(std::move(gate)), counters(counters) {}

  const std::shared_ptr<const Group> gate;
  const Group changes{FAN_CLASS_NOTIF | FAN_REPORT_FID};
  Counters& counters;
  std::mutex sweeping;  // The gate thread only ever tries this lock.
};

class IgnoreMarks::Remover : public Task {
 public:
  Remover(std::shared_ptr<State> state, Outbox& outbox)
      : state_(std::move(state)), outbox_(outbox) {}

  int fd() const override { return state_->changes.fd(); }

  void OnReadable() override {
    bool withdrawn = true;
    state_->changes.ReadHandleEvents(
        [&](const HandleEvent& event) { withdrawn = withdrawn && Withdraw(event); });
    if (!withdrawn) Sweep();
  }

  std::optional<Clock::time_point> OnIdle() override {
    if (!rules_ || !rules_->kernel_cache) return std::nullopt;
    if (Clock::now() >= swept_ + SweepPeriod(*rules_)) Sweep();
    return swept_ + std::max<Clock::duration>(SweepPeriod(*rules_), std::chrono::milliseconds(10));
  }

  void Configure(const SharedRules& rules) {
    const bool was_on = rules_ && rules_->kernel_cache;
    rules_ = rules;
    if (was_on && !rules->kernel_cache) Sweep();
  }

  void Sweep(const std::function<void(Outbox&)>& then = nullptr) {
    const std::lock_guard lock(state_->sweeping);
    state_->gate->Flush(FAN_MARK_INODE);
    state_->changes.Flush(FAN_MARK_INODE);
    state_->counters.ignored_files = 0;
    swept_ = Clock::now();
    if (then) then(outbox_);
  }

 private:
  // Returns false if the file's mark may still be there.
  bool Withdraw(const HandleEvent& event) {
    if (!event.handle || !rules_) return false;
    bool found = false;
    // Copies of one disk image share their id, so more than one may match.
    for (const Filesystem& filesystem : rules_->filesystems) {
      if (filesystem.fsid != event.filesystem_id || filesystem.lane != 0) continue;
      found = true;
      const Fd file = OpenByHandle(filesystem.mounts.at(0), event.handle);
      if (!file && errno == ESTALE) continue;
      if (!file) return false;
      // The mark that reports changes stays: the gate thread may be adding this file again.
      if (state_->gate->MarkPath(kStopIgnoring, kPermissionEvents, file.get())) {
        if (state_->counters.ignored_files > 0) state_->counters.ignored_files--;
      } else if (errno != ENOENT) {
        return false;
      }
    }
    return found;
  }

  std::shared_ptr<State> state_;
  Outbox& outbox_;
  SharedRules rules_;
  Clock::time_point swept_ = Clock::now();
};

IgnoreMarks::IgnoreMarks(std::shared_ptr<const Group> gate, int channel, Counters& counters)
    : state_(std::make_shared<State>(std::move(gate), counters)),
      remover_("fangate-marks", Worker::Table::kCallers, channel,
               [this](Outbox& outbox) { return std::make_unique<Remover>(state_, outbox); }) {}

void IgnoreMarks::Configure(const SharedRules& rules) {
  rules_ = rules;
  remover_.Post<Remover>([rules](Remover& remover) { remover.Configure(rules); });
}

void IgnoreMarks::Add(int fd, const FileState& state, Clock::time_point scanned) {
  if (!rules_->kernel_cache || !state.only_root_can_write) return;
  if (Clock::now() - scanned > rules_->cache_max_age - SweepPeriod(*rules_)) return;
  const std::unique_lock lock(state_->sweeping, std::try_to_lock);
  if (!lock) return;
  // Marks that the kernel has dropped are still counted, so a full count calls for a sweep.
  if (state_->counters.ignored_files >= rules_->local_cache_entries) {
    const Clock::time_point now = Clock::now();
    if (now - swept_when_full_ < std::chrono::minutes(1)) return;
    swept_when_full_ = now;
    Clear(nullptr);
    return;
  }

  // Listen, mark, then look again: a change is either seen here or reported to the remover.
  if (!state_->changes.Mark(FAN_MARK_ADD | FAN_MARK_EVICTABLE, kChanges, fd) ||
      !state_->gate->Mark(kIgnore, kPermissionEvents, fd)) {
    return state_->counters.CountFailure(Failure::kIgnoreMark);
  }
  const FileState now = StateOf(fd);
  if (now.stamp == state.stamp && now.only_root_can_write && ProbeWriters(fd) == Writers::kNone) {
    state_->counters.ignored_files++;
  } else {
    state_->gate->Mark(kStopIgnoring, kPermissionEvents, fd);
  }
}

void IgnoreMarks::Clear(std::function<void(Outbox&)> then) {
  remover_.Post<Remover>([then = std::move(then)](Remover& remover) { remover.Sweep(then); });
}

}  // namespace fangate
