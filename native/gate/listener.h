// The lane for all that nobody waits for: uses of files in monitor mode, and writes. It has no
// permission mark, so it can neither deny nor delay. What it cannot settle or scan at once goes to
// TypeScript's background queue.
//
// Where the filesystem allows, its events name files by handle. Elsewhere each comes with the file.
#pragma once

#include "gate/heard_opens.h"
#include "gate/hearing.h"
#include "gate/lane.h"
#include "gate/recent_openers.h"
#include "scope/exemptions.h"

namespace fangate {

class Listener : public Lane {
 public:
  Listener(const LaneContext& context, int unmount_tracker, RecentOpeners& openers);

  void OnReadable(int source) override;
  Rest OnIdle() override;

 private:
  class Facts;

  bool MarkFilesystem(Set<Access> events, int top) override;
  std::vector<SharedGroup> FilesystemGroups() const override { return groups_.silenced; }
  void BeforeRules(const Rules& next) override;
  void ReadQueued() override;
  void Finish() override;

  void Hear(Hearing& event);
  void OnUse(Hearing& event);
  bool HasMade(Hearing& event);
  void OnWrite(Hearing& event, bool hidden);
  void OnOverflow();
  void OfferDirectory(Hearing& event, const Scope& scope);
  void Conclude(HeardOpen& open, HeardOpens::Ending ending);
  bool ScanNow(HeardOpen& open);

  // Whether a program is going through seen files, one after another.
  bool IsBusy() const { return routine_run_ > 64; }

  const Group& by_descriptor() const { return *groups_.silenced.back(); }
  const Group* by_handle() const {
    return groups_.silenced.size() > 1 ? groups_.silenced.front().get() : nullptr;
  }

  RecentOpeners& openers_;
  Exemptions exemptions_;
  HeardOpens opens_{[this](HeardOpen& open, HeardOpens::Ending ending) { Conclude(open, ending); }};
  // By key, the files that were new when they were first opened, and whether that is all that we
  // have heard of them.
  Recent<uint64_t, bool, 16384> new_files_;
  std::vector<Event> batch_;

  Clock::time_point deaf_until_;
  size_t routine_run_ = 0;  // Events in close succession that needed no opener's name.
};

}  // namespace fangate
