// Owns the native threads and the sockets on which they speak. Used by the JavaScript thread alone.
#pragma once

#include <map>
#include <memory>
#include <set>
#include <stdexcept>

#include "gate/gate_lane.h"
#include "gate/recent_openers.h"
#include "gate/tree_watcher.h"
#include "threads/closer.h"

namespace fangate {

class Gate {
 public:
  // Starts the local gate, which marks nothing until it is told to.
  explicit Gate(SharedRules rules);

  Channels channels() const { return {receiver_.get(), scan_receiver_.get()}; }

  // A group with a silent mark on every filesystem that a lane has marked. Its fdinfo is short, and
  // shows which of them have not been unmounted since. The mount table cannot: the next mount often
  // gets the same id and device number.
  const Group& unmount_tracker() const { return unmount_tracker_; }

  const Counters& counters() const { return counters_; }

  void Configure(const SharedRules& rules);
  void OpenLane(uint32_t id, LaneKind kind, LaneRole role);
  void CloseLane(uint32_t id);

  // Throws if the lane is not open.
  template <class Command>
  void ToLane(uint32_t id, Command command) {
    WorkerOf(id).Post<Lane>(std::move(command));
  }

  // Throws unless the lane is an open gate.
  template <class Command>
  void ToGate(uint32_t id, Command command) {
    if (!gates_.contains(id))
      throw std::invalid_argument("lane " + std::to_string(id) + " is no gate");
    WorkerOf(id).Post<GateLane>(std::move(command));
  }

  // For the guard: see parking.h. A parking has a lane's id, and is closed like one.
  void OpenParking(uint32_t id, LaneKind kind, int socket);
  void LetGo(uint32_t id, uint32_t request);

  template <class Command>
  void ToTreeWatcher(Command command) {
    if (!tree_watcher_) StartTreeWatcher();
    tree_watcher_->Post<TreeWatcher>(std::move(command));
  }

 private:
  Channels senders() const { return {sender_.get(), scan_sender_.get()}; }
  LaneContext ContextFor(uint32_t id, LaneKind kind, LaneRole role, Outbox& outbox, Closer& closer);
  Worker& WorkerOf(uint32_t lane) const;
  void StartTreeWatcher();
  void WatchExecsIfMonitoring();

  SharedRules rules_;
  Counters counters_;
  RecentOpeners openers_;
  const Group unmount_tracker_{FAN_CLASS_NOTIF};

  Fd receiver_;
  Fd sender_;
  Fd scan_receiver_;
  Fd scan_sender_;
  std::map<uint32_t, std::unique_ptr<Worker>> lanes_;
  std::set<uint32_t> gates_;
  std::map<uint32_t, std::unique_ptr<Worker>> parkings_;
  std::unique_ptr<Worker> tree_watcher_;
  std::unique_ptr<Worker> exec_watcher_;
};

}  // namespace fangate
