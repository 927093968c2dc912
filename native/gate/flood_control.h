// Bounds the kernel's queue for a lane. Openers bound their own events by waiting, but nobody waits
// for a close, so writers on a filesystem whose opens are not gated could bury every opener behind
// them. When the queue grows long, closes are switched off until it has been short for a while.
#pragma once

#include <map>
#include <optional>

#include "gate/lane_context.h"
#include "sys/fanotify.h"

namespace fangate {

class FloodControl {
 public:
  FloodControl(const LaneContext& lane, const Group& group) : lane_(lane), group_(group) {}

  void CountBatch(size_t events);

  // Closes are being missed while this holds.
  bool shedding() const { return resume_.has_value(); }
  std::optional<Clock::time_point> resume() const { return resume_; }

  // Switches off the closes of the filesystem that this one came from.
  void Shed(const Event& close, uint64_t device);

  // Switches them on again if it is time, and then returns true.
  bool Resume();

 private:
  bool Unsilence(uint64_t device, const Fd& file) const;

  const LaneContext& lane_;
  const Group& group_;
  uint64_t full_batches_ = 0;
  std::optional<Clock::time_point> resume_;
  std::map<uint64_t, std::shared_ptr<const Fd>> silenced_;  // A file on each, by device.
};

}  // namespace fangate
