// The opens that a listener has heard of, until it can tell what each was for.
//
// An event does not say whether a file is opened to be read. Its close does. And once a reader has
// let go of it, that reader holds no lease that our own open would break.
#pragma once

#include <deque>
#include <map>

#include "gate/responder.h"

namespace fangate {

struct HeardOpen {
  Request request;
  std::optional<Outcome> outcome;  // If it needs no scan.
  uint64_t device = 0;             // Of its filesystem.
  Handle handle;
  uint64_t key = 0;
  bool placed = true;    // Its path is one in our own view.
  bool created = false;  // This open made the file.
};

class HeardOpens {
 public:
  enum class Ending {
    kRead,     // Its opener has closed it unchanged, or runs it.
    kWritten,  // Its opener could write to it, and has closed it.
    kUnknown,  // It is still open.
  };
  using Then = std::function<void(HeardOpen&, Ending)>;

  // `then` is called as each open ends, or has lasted too long to wait for that.
  explicit HeardOpens(Then then) : then_(std::move(then)) {}

  void Add(pid_t pid, HeardOpen open);

  // Returns false if that process has no open of the file here.
  bool OnClose(uint64_t key, pid_t pid, Ending ending);

  // Returns when to be called again.
  Clock::time_point Expire();
  void EndAll();

 private:
  using Name = std::pair<uint64_t, pid_t>;
  struct Entry {
    HeardOpen open;
    Clock::time_point expires;
    bool written = false;
  };

  void EndOldest();

  const Then then_;
  std::map<Name, Entry> entries_;
  std::deque<std::pair<Clock::time_point, Name>> by_age_;
};

}  // namespace fangate
