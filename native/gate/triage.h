// Takes each event to what it needs: an answer at once, or a scan. It gathers the facts, keeps the
// cache true to what it sees, and leaves the ruling to decision.h. Nothing here waits.
#pragma once

#include "gate/scans.h"
#include "scope/exemptions.h"
#include "scope/scope.h"

namespace fangate {

class Triage {
 public:
  Triage(const LaneContext& lane, LaneCache& cache, Scans& scans, Responder& responder)
      : lane_(lane), cache_(cache), scans_(scans), responder_(responder) {}

  // How far to believe what we know of a file on a filesystem where opens are not gated. A writer
  // there shows only by its close, and that event may be queued behind this one.
  enum class Closes { kMayBeQueued, kAllRead, kUnknown };

  // Returns false, having left the event alone, if it must wait until the closes are read.
  bool OnPermission(Event& event, Closes closes);

  void OnCloseWrite(Event& event);

  // Scans a file that was written or moved in. Returns the scan's id, or 0 if none is under way.
  uint64_t Inspect(Fd fd, const Opener& writer);

 private:
  class RealOpen;

  void Forget(const FileId& id);
  bool WritersOpenUnseen(const FileState& file) const;
  uint64_t SettleOrScan(Request request, FileProbe& file, const std::optional<Outcome>& outcome);

  const LaneContext& lane_;
  LaneCache& cache_;
  Scans& scans_;
  Responder& responder_;
  Exemptions exemptions_;
  OpenFlags open_flags_;
};

}  // namespace fangate
