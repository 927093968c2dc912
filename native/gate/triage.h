// Takes each open to what it needs: an answer at once, or a scan. It gathers the facts, leaves the
// ruling to decision.h, and spares the gate the next such open where it can. Nothing here waits.
#pragma once

#include "cache/kernel_marks.h"
#include "gate/scans.h"
#include "scope/exemptions.h"
#include "scope/scope.h"

namespace fangate {

uint64_t PermissionMaskFor(Set<Access> events);

class Triage {
 public:
  Triage(const LaneContext& lane, LaneCache& cache, std::optional<KernelMarks>& marks, Scans& scans,
         Responder& responder, Rechecks& rechecks, Reopens& reopens)
      : lane_(lane),
        cache_(cache),
        marks_(marks),
        scans_(scans),
        responder_(responder),
        rechecks_(rechecks),
        reopens_(reopens) {}

  struct Conditions {
    bool may_hold_back;
    bool crowded;  // Many openers wait in the gate's group.
  };

  // Returns false, having left the event alone, if it is too early to tell how the file is opened.
  // `last` may be outdated.
  bool OnPermission(Event& event, FileProbe& file, const VerdictTable::Entry* last,
                    Conditions conditions);

 private:
  class RealOpen;

  bool GoAhead(RealOpen& open, Event& event, FileProbe& file, const VerdictTable::Entry* last);
  void MarkCleanFile(const FileProbe& file, Clock::time_point scanned, bool crowded);

  const LaneContext& lane_;
  LaneCache& cache_;
  std::optional<KernelMarks>& marks_;
  Scans& scans_;
  Responder& responder_;
  Rechecks& rechecks_;
  Reopens& reopens_;
  Exemptions exemptions_;
  OpenFlags open_flags_;
};

}  // namespace fangate
