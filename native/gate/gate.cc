#include "gate/gate.h"

#include <stdexcept>
#include <tuple>

#include "gate/listener.h"
#include "gate/parking.h"
#include "sys/sockets.h"
#include "threads/last_resort.h"

namespace fangate {

Gate::Gate(SharedRules rules) : rules_(std::move(rules)) {
  std::tie(receiver_, sender_) = MakeChannel();
  std::tie(scan_receiver_, scan_sender_) = MakeChannel();
  OpenLane(0, LaneKind::kLocal, LaneRole::kGate);
  GuardAgainstStall(lanes_.at(0)->pulse());
}

void Gate::Configure(const SharedRules& rules) {
  rules_ = rules;
  for (const auto& [id, lane] : lanes_) {
    lane->Post<Lane>([rules](Lane& target) { target.Configure(rules); });
  }
  for (const auto& [id, parking] : parkings_) {
    parking->Post<Parking>([rules](Parking& target) { target.Configure(rules); });
  }
  if (tree_watcher_) ToTreeWatcher([rules](TreeWatcher& target) { target.Configure(rules); });
  WatchExecsIfMonitoring();
}

void Gate::WatchExecsIfMonitoring() {
  const std::vector<Filesystem>& all = rules_->filesystems;
  if (!rules_->features.exec_events ||
      std::none_of(all.begin(), all.end(), std::mem_fn(&Filesystem::IsMonitored))) {
    exec_watcher_.reset();
  } else if (!exec_watcher_) {
    try {
      exec_watcher_ = std::make_unique<Worker>(
          "fangate-execs", Worker::Table::kOwn, senders(),
          [this](Outbox&) { return std::make_unique<ExecWatcher>(openers_, rules_->features); });
    } catch (const std::system_error&) {
      // No thread is to be had. The next rules try again.
    }
  }
}

void Gate::OpenLane(uint32_t id, LaneKind kind, LaneRole role) {
  if (lanes_.contains(id))
    throw std::invalid_argument("lane " + std::to_string(id) + " is open already");
  Closer& closer = Closer::ForLanes();
  auto lane = std::make_unique<Worker>(
      role == LaneRole::kGate ? "fangate-gate" : "fangate-listen", Worker::Table::kOwn, senders(),
      [&](Outbox& outbox) -> std::unique_ptr<Task> {
        const LaneContext context = ContextFor(id, kind, role, outbox, closer);
        if (role == LaneRole::kGate)
          return std::make_unique<GateLane>(context, unmount_tracker_.fd());
        return std::make_unique<Listener>(context, unmount_tracker_.fd(), openers_);
      });
  lanes_[id] = std::move(lane);
  if (role == LaneRole::kGate) gates_.insert(id);
}

LaneContext Gate::ContextFor(uint32_t id, LaneKind kind, LaneRole role, Outbox& outbox,
                             Closer& closer) {
  return {id,    kind, role, outbox, counters_, std::make_shared<Closer::Sender>(closer, counters_),
          rules_};
}

void Gate::OpenParking(uint32_t id, LaneKind kind, int socket) {
  Closer& closer = Closer::ForLanes();
  auto parking = std::make_unique<Worker>(
      "fangate-parking", Worker::Table::kOwn, senders(), [&](Outbox& outbox) {
        return std::make_unique<Parking>(ContextFor(id, kind, LaneRole::kGate, outbox, closer),
                                         unmount_tracker_.fd(), socket);
      });
  if (kind == LaneKind::kLocal) GuardAgainstStall(parking->pulse());
  parkings_[id] = std::move(parking);
}

void Gate::LetGo(uint32_t id, uint32_t request) {
  const auto found = parkings_.find(id);
  if (found == parkings_.end())
    throw std::invalid_argument("lane " + std::to_string(id) + " is no parking");
  found->second->Post<Parking>([request](Parking& parking) { parking.LetGo(request); });
}

void Gate::CloseLane(uint32_t id) {
  if (parkings_.erase(id) != 0) return;
  WorkerOf(id);
  lanes_.erase(id);
  gates_.erase(id);
}

Worker& Gate::WorkerOf(uint32_t lane) const {
  const auto found = lanes_.find(lane);
  if (found == lanes_.end())
    throw std::invalid_argument("lane " + std::to_string(lane) + " is not open");
  return *found->second;
}

void Gate::StartTreeWatcher() {
  tree_watcher_ = std::make_unique<Worker>(
      "fangate-tree", Worker::Table::kOwn, senders(),
      [this](Outbox& outbox) { return std::make_unique<TreeWatcher>(outbox, rules_); });
}

}  // namespace fangate
