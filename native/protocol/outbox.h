// One thread's way to TypeScript. Scans have a socket of their own, so that no report is ever ahead
// of one. Each socket has a bounded backlog for when TypeScript is behind.
#pragma once

#include <array>
#include <deque>
#include <memory>

#include "protocol/messages.h"
#include "sys/fd.h"

namespace fangate {

struct Channels {
  int reports = -1;  // And all else.
  int scans = -1;    // For a thread that asks for any.
};

class Outbox {
 public:
  // Each value is the size of backlog, in bytes, above which such a message is dropped.
  enum Worth : size_t {
    kRoutine = size_t{2} << 20U,
    kWanted = size_t{4} << 20U,  // A walk makes up for these, and so they leave room.
    kDetection = size_t{8} << 20U,
    kEssential =
        SIZE_MAX,  // Bounded by the sender: scans by their budget, replies by the commands.
  };

  explicit Outbox(Channels channels) : reports_{channels.reports}, scans_{channels.scans} {}

  // Returns false if the message was dropped. Only an essential one is sure to keep its file.
  bool Send(const Message& message, Worth worth = kEssential, std::shared_ptr<const Fd> file = {});

  // If there is no room for it, an overflow goes instead.
  void SendWanted(const WantedMessage& wanted, std::shared_ptr<const Fd> file = {});

  // Says that writes were missed, and perhaps opens. One such message in the backlog stands for
  // all.
  void SendOverflow(bool opens);

  void Flush();
  int socket() const { return reports_.socket; }

  // The sockets that have a backlog, and -1 for the others.
  std::array<int, 2> blocked() const { return {scans_.blocked(), reports_.blocked()}; }

 private:
  struct Letter {
    std::string text;
    std::shared_ptr<const Fd> file;
  };
  struct Line {
    int socket;
    std::deque<Letter> backlog{};
    size_t bytes = 0;
    uint64_t sent = 0;

    int blocked() const { return backlog.empty() ? -1 : socket; }
    void Flush();
  };

  Line reports_;
  Line scans_;
  uint64_t overflow_sent_at_ = 0;  // In terms of `sent`.
  bool overflow_has_opens_ = false;
};

}  // namespace fangate
