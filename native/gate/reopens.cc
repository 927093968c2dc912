#include "gate/reopens.h"

#include <algorithm>
#include <csignal>

namespace fangate {
namespace {

using namespace std::chrono_literals;

constexpr size_t kMaxReopenedFiles = 8192;
constexpr size_t kMaxHolders = 8;
// A server with a process for each connection lets go of a file between two of them. Once that has
// cost so many scans, a close is the last only if no open follows it in time.
constexpr int kScansOfAHabit = 3;
constexpr Clock::duration kLastCloseAfter = 2s;
constexpr Clock::duration kReviewPeriod = 500ms;

// About a hundred times as long as the scan itself.
Clock::duration RestFor(uint64_t size) { return 5s + std::chrono::milliseconds(size / 100); }

}  // namespace

void Reopens::File::AddHolder(pid_t pid) {
  if (std::ranges::any_of(holders, [=](const Holder& each) { return each.pid == pid; })) return;
  if (holders.size() == kMaxHolders)
    std::erase_if(holders, [](const Holder& each) { return kill(each.pid, 0) && errno == ESRCH; });
  // The older ones have shown that they stay.
  if (holders.size() == kMaxHolders) holders.pop_back();
  holders.push_back({pid});
}

void Reopens::NoteClean(uint64_t key, const Request& request) {
  const Opener& opener = request.opener;
  if (opener.pid <= 0 || opener.uid < 0 || opener.exe.empty()) return;
  if (!Has(key) && files_.size() >= kMaxReopenedFiles) return;
  const File fresh{request.file.id, opener.exe, opener.uid};
  File& file = files_.try_emplace(key, fresh).first->second;
  if (!file.IsOf(opener) || file.id != fresh.id) {
    if (file.recheck) return;
    file = fresh;
  }
  file.AddHolder(opener.pid);
  file.clean_scans = std::min(file.clean_scans + 1, kScansOfAHabit);
  file.used = file.scanned = Clock::now();
  // An opener that timed out may have closed it already.
  file.closed = true;
  Mind(key);
}

bool Reopens::Admit(uint64_t key, const Request& request) {
  const auto found = files_.find(key);
  if (found == files_.end()) return false;
  File& file = found->second;
  if (!file.IsOf(request.opener) || file.id != request.file.id) return false;
  const Clock::time_point now = Clock::now();
  const bool habit =
      request.read_write && file.clean_scans == kScansOfAHabit && now - file.used < kLastCloseAfter;
  const bool held = habit || (request.read_write && IsHeld(file, 0).value_or(false)) ||
                    IsHeld(file, request.opener.pid).value_or(false);
  if (!held) return false;
  if (request.read_write) file.AddHolder(request.opener.pid);
  file.used = now;
  file.rest = RestFor(request.file.stamp.size);
  if (!std::exchange(file.owed, true)) file.recheck = rechecks_.For(request, *request.event.file);
  Mind(key);
  return true;
}

std::optional<bool> Reopens::IsHeld(File& file, pid_t by) {
  Holder stranger{by};
  std::vector<Holder*> asked;
  for (Holder& each : file.holders) {
    if (by == 0 || each.pid == by) asked.push_back(&each);
  }
  if (by != 0 && asked.empty()) asked.push_back(&stranger);
  const auto still_has = [&](const Holder* each) {
    return each->descriptor >= 0 && WritesThrough(each->pid, each->descriptor, file.id);
  };
  if (std::ranges::any_of(asked, still_has)) return true;

  // Looking through a process's descriptors may take a tenth of the gate's time, and no more.
  for (Holder* each : asked) {
    const Clock::time_point start = Clock::now();
    if (debt_paid_ - start > 1s) return std::nullopt;
    const std::optional<int> found = DescriptorOf(each->pid, file.id, OpenFor::kWriting);
    debt_paid_ = std::max(debt_paid_, start) + 10 * (Clock::now() - start);
    each->descriptor = found.value_or(-1);
    // One with too many descriptors to look through is believed, if we saw it open the file.
    if (found ? *found >= 0 : each != &stranger) return true;
  }
  return false;
}

void Reopens::NoteWriter(uint64_t key, const Opener& opener) {
  const auto found = files_.find(key);
  if (found != files_.end() && !found->second.IsOf(opener)) found->second.clean_scans = 0;
}

void Reopens::NoteClose(uint64_t key) {
  const auto found = files_.find(key);
  if (found == files_.end()) return;
  found->second.used = Clock::now();
  found->second.closed = true;
  found->second.owed = found->second.recheck.has_value();
  Mind(key);
}

void Reopens::Forget(uint64_t key) { files_.erase(key); }

void Reopens::Clear() {
  for (const auto& [key, file] : std::exchange(files_, {})) {
    if (file.recheck) rechecks_.AskOrCount(*file.recheck);
  }
}

void Reopens::Mind(uint64_t key) {
  minded_.insert(key);
  if (next_review_ == kNever) next_review_ = Clock::now() + kReviewPeriod;
}

Clock::time_point Reopens::KeepTime() {
  if (next_review_ == kNever) return kNever;
  if (const Clock::time_point now = Clock::now(); now >= next_review_) {
    std::erase_if(minded_, [&](uint64_t key) { return !Review(key, now); });
    next_review_ = minded_.empty() ? kNever : now + kReviewPeriod;
  }
  return next_review_;
}

bool Reopens::Review(uint64_t key, Clock::time_point now) {
  const auto found = files_.find(key);
  if (found == files_.end()) return false;
  File& file = found->second;
  if (file.closed && now - file.used >= kLastCloseAfter && now >= file.next_look) {
    const std::optional<bool> held = IsHeld(file, 0);
    const bool seen =
        std::ranges::any_of(file.holders, [](const Holder& each) { return each.descriptor >= 0; });
    file.closed = held != true || !seen;
    // A holder that is only believed may end with no close of this file.
    if (held == true && !seen) file.next_look = now + 1min;
    if (held == false && (!file.recheck || rechecks_.Ask(*file.recheck))) {
      files_.erase(found);
      return false;
    }
  }
  if (file.owed && file.recheck && now - file.scanned >= file.rest &&
      rechecks_.Ask(*file.recheck)) {
    file.owed = false;
    file.scanned = now;
  }
  return file.owed || file.closed;
}

}  // namespace fangate
