// One thread's way to TypeScript: a socket, and a bounded backlog for when TypeScript is behind.
#pragma once

#include <deque>
#include <memory>

#include "protocol/messages.h"
#include "sys/fd.h"

namespace fangate {

class Outbox {
 public:
  // Each value is the size of backlog, in bytes, above which such a message is dropped.
  enum Worth : size_t {
    kRoutine = size_t{2} << 20U,
    kDetection = size_t{8} << 20U,
    kEssential =
        SIZE_MAX,  // Bounded by the sender: scans by their budget, replies by the commands.
  };

  explicit Outbox(int socket) : socket_(socket) {}

  // Returns false if the message was dropped. Only an essential one is sure to keep its file.
  bool Send(const Message& message, Worth worth = kEssential, std::shared_ptr<const Fd> file = {});

  // If there is no room for it, an overflow goes instead.
  void SendWanted(const WantedMessage& wanted);

  // Says that writes were missed, and perhaps opens. One such message in the backlog stands for
  // all.
  void SendOverflow(bool opens);

  void Flush();
  bool empty() const { return backlog_.empty(); }
  int socket() const { return socket_; }

 private:
  struct Letter {
    std::string text;
    std::shared_ptr<const Fd> file;
  };

  int socket_;
  std::deque<Letter> backlog_;
  size_t backlog_bytes_ = 0;
  size_t letters_until_overflow_sent_ = 0;
  bool overflow_has_opens_ = false;
};

}  // namespace fangate
