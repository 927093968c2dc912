#include "gate/rechecks.h"

namespace fangate {

Recheck Rechecks::For(const Request& request, const Fd& file) {
  const Opener& opener = request.opener;
  if (opener.pid != last_.pid || opener.uid != last_.uid || opener.exe != last_.exe) {
    last_ = opener;
    last_.ReadOrigin();
  }
  return {lane_.kind == LaneKind::kLocal ? Handle::Of(file.get()) : Handle(),
          request.device,
          request.file.id,
          request.placed ? request.path : "",
          request.access,
          last_};
}

bool Rechecks::Ask(const Recheck& recheck, std::shared_ptr<const Fd> file) {
  const WantedMessage wanted{
      .cause = Cause::kRechecked,
      .access = recheck.access,
      .device = recheck.device,
      .handle = recheck.handle.bytes(),
      .id = recheck.id,
      .path = recheck.path,
      .opener = recheck.opener,
  };
  return lane_.outbox.Send(wanted, Outbox::kWanted, recheck.handle ? nullptr : std::move(file));
}

void Rechecks::AskOrCount(const Recheck& recheck, std::shared_ptr<const Fd> file) {
  if (!Ask(recheck, std::move(file)) &&
      !lane_.outbox.Send(UnscannedMessage{Reason::kOverload}, Outbox::kDetection))
    lane_.counters.dropped_reports++;
}

bool Rechecks::AskOnce(const Request& request, uint64_t key, Clock::time_point scanned) {
  constexpr uint64_t kMixer = 0x9e3779b97f4a7c15ULL;
  // It asks again after a while, in case that scan has failed.
  const uint64_t round = (Clock::now() - scanned) / std::chrono::seconds(30);
  const uint64_t verdict = scanned.time_since_epoch().count() + round;
  const uint64_t name = key ^ ((verdict * kMixer + request.opener.pid) * kMixer);
  if (asked_.Find(name)) return true;
  if (!Ask(For(request, *request.event.file), request.event.file)) return false;
  asked_.Set(name, true);
  return true;
}

}  // namespace fangate
