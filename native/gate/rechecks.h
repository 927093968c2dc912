// Asks the background queue for the scans that are owed to openers who have gone ahead on an
// earlier clean verdict.
#pragma once

#include "gate/lane_context.h"
#include "gate/request.h"
#include "sys/recent.h"

namespace fangate {

// All that such a scan needs. It holds no descriptor.
struct Recheck {
  Handle handle;
  uint64_t device = 0;
  FileId id;
  std::string path;
  Access access{};
  Opener opener;
};

class Rechecks {
 public:
  explicit Rechecks(const LaneContext& lane) : lane_(lane) {}

  // Call it while the opener still waits.
  Recheck For(const Request& request, const Fd& file);

  // `file` goes along if there is no handle. Returns false if the request found no room.
  bool Ask(const Recheck& recheck, std::shared_ptr<const Fd> file = {});

  // For an opener who is gone, and cannot be made to wait instead. A failure is counted.
  void AskOrCount(const Recheck& recheck, std::shared_ptr<const Fd> file = {});

  // Asks once for each process that goes ahead on one verdict, until Renew is called.
  bool AskOnce(const Request& request, uint64_t key, Clock::time_point scanned);
  void Renew() { asked_ = {}; }

 private:
  const LaneContext& lane_;
  Recent<uint64_t, bool, 4096> asked_;
  Opener last_;  // With its origin, which is dear to read for each file of a pass.
};

}  // namespace fangate
