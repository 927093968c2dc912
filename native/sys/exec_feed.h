// Tells which processes have just started a program, by the kernel's process connector.
#pragma once

#include <optional>

#include "sys/fd.h"

namespace fangate {

struct Exec {
  pid_t pid;
  Clock::time_point time;
};

class ExecFeed {
 public:
  // Fails outside the host's network namespace, and before Linux 6.6 without CAP_NET_ADMIN.
  ExecFeed();
  ExecFeed(const ExecFeed&) = delete;
  ~ExecFeed();

  // -1 after a failure.
  int fd() const { return socket_.get(); }

  // Nothing if none is waiting. What does not fit in the socket is lost.
  std::optional<Exec> Next() const;

 private:
  bool Tell(unsigned operation) const;

  Fd socket_;
};

}  // namespace fangate
