// The scans that a lane has asked for, who waits on each, and until when.
// It owns the deadlines and the descriptor budget, and needs nothing from JavaScript to keep them.
#pragma once

#include <functional>
#include <queue>
#include <unordered_map>
#include <vector>

#include "cache/validity.h"
#include "gate/reopens.h"
#include "gate/responder.h"
#include "threads/poller.h"

namespace fangate {

class Scans {
 public:
  Scans(const LaneContext& lane, LaneCache& cache, Responder& responder, Rechecks& rechecks,
        Reopens& reopens)
      : lane_(lane), cache_(cache), responder_(responder), rechecks_(rechecks), reopens_(reopens) {}
  Scans(const Scans&) = delete;

  // Whether a scan is under way whose verdict will hold for the file as it is now.
  // If the file may have changed, that scan is spoilt.
  bool Covers(FileProbe& file);

  bool Has(uint64_t key) const { return current_.contains(key); }
  bool IsBackground(uint64_t id) const { return scans_.contains(id) && scans_.at(id).background; }

  // The file of a scan that is not spoilt, if the scan has kept it.
  std::shared_ptr<OpenFile> FileOf(uint64_t id) const;

  // What an outcome of the scan means for the last use that does not wait for it.
  Reason ReasonOf(uint64_t id, const Outcome& outcome) const;

  size_t size() const { return scans_.size(); }
  size_t waiters() const { return waiters_; }

  // Gives the key and the descriptor of each file on which openers wait.
  void ForEachAwaited(const std::function<void(uint64_t, int)>& each) const;
  void ForEachWaiter(const std::function<void(const Request&)>& each) const;

  // Whether the descriptor budget has room for another scan, and for its waiter.
  bool HasRoomFor(int64_t uid) const;
  void Charge(int64_t uid, int descriptors);

  // Has the request wait for a scan, joining one where it can. Returns the scan's id, or 0 if the
  // request got a fallback instead.
  uint64_t Submit(Request request, FileProbe& file);

  // Has the verdict of a scan that is under way reported against one more use of its file.
  void Add(uint64_t id, Request request);

  // A file that may now be left to the kernel, and when its scan began.
  struct FoundClean {
    std::shared_ptr<OpenFile> file;
    Clock::time_point scanned;
  };
  // `age` is how much of cache.max_age the verdict had used up before this scan began.
  std::optional<FoundClean> Resolve(uint64_t id, const Outcome& outcome, Clock::duration age = {});

  // A spoilt scan still answers those who wait on it, but is neither joined nor remembered.
  void Spoil(uint64_t key) { current_.erase(key); }
  void SpoilAll() { current_.clear(); }

  // Gives the timeout fallback to whoever is due, and returns the next deadline.
  Clock::time_point Expire();

  void FailAll(const Outcome& outcome);

 private:
  struct Waiter {
    Request request;
    Clock::time_point deadline;
  };
  struct Scan {
    std::shared_ptr<OpenFile> fd;  // Null where holding it would only keep its filesystem busy.
    uint64_t key = 0;
    FileState file;
    Clock::time_point started;
    int64_t uid = 0;
    bool background = false;
    bool lenient = false;   // It may end in kRechecking, so only those who can go ahead join it.
    bool oversize = false;  // It is only hashed, which is of no use to a watch with a higher limit.
    Clock::duration timeout{};
    std::vector<Waiter> waiters;
    std::vector<Request> answered;  // Answered already, and kept in case the verdict is bad.
    uint64_t answered_unnamed = 0;
  };
  using Deadline = std::pair<Clock::time_point, uint64_t>;

  uint64_t Start(const Request& request, FileProbe& file, bool background, bool lenient);
  void Conclude(const Scan& scan, Request& request, const Outcome& outcome);
  void LetGo(Scan& scan, Request request, const Outcome& outcome);
  void Release(const Waiter& waiter);

  const LaneContext& lane_;
  LaneCache& cache_;
  Responder& responder_;
  Rechecks& rechecks_;
  Reopens& reopens_;
  std::unordered_map<uint64_t, Scan> scans_;
  std::unordered_map<uint64_t, uint64_t> current_;  // By key, the scans that are not spoilt.
  std::priority_queue<Deadline, std::vector<Deadline>, std::greater<>> deadlines_;
  std::unordered_map<int64_t, uint64_t> held_by_user_;
  uint64_t held_ = 0;
  size_t waiters_ = 0;
  size_t answered_ = 0;
  uint64_t last_id_ = 0;
};

}  // namespace fangate
