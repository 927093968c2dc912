// Leaves clean files that only root can write to the kernel's ignore marks, so that opening them
// raises no event. A second group reports changes of owner or mode, which withdraw the mark.
//
// Add runs on the gate thread. All that can take long runs on a helper thread.
#pragma once

#include <functional>
#include <memory>

#include "protocol/counters.h"
#include "scope/rules.h"
#include "sys/fanotify.h"
#include "sys/file.h"
#include "threads/worker.h"

namespace fangate {

class IgnoreMarks {
 public:
  IgnoreMarks(std::shared_ptr<const Group> gate, int channel, Counters& counters);

  void Configure(const SharedRules& rules);

  // Marks the file unless it has changed from `state` or its verdict is about to expire.
  void Add(int fd, const FileState& state, Clock::time_point scanned);

  // Removes every mark, then calls `then` on the helper thread before any new one can be placed.
  //
  // That is the only safe time to read the gate's fdinfo. The kernel takes a reference to the inode
  // of each evictable mark while it holds the group's lock. During an unmount that reference can be
  // the last, and dropping it waits for the same lock, for ever (seen on Linux 6.18).
  void Clear(std::function<void(Outbox&)> then);

 private:
  struct State;
  class Remover;

  std::shared_ptr<State> state_;
  SharedRules rules_;
  Clock::time_point swept_when_full_;
  Worker remover_;
};

}  // namespace fangate
