#include "closer.h"

#include <pthread.h>

#include <system_error>
#include <thread>
#include <tuple>

#include "sockets.h"

namespace fangate {

Closer::Closer() {
  std::tie(receiver_, sender_) = MakeChannel();
  std::thread([this] {
    pthread_setname_np(pthread_self(), "fangate-close");
    for (;;) {
      dropped_.acquire();
      // A plain read discards the attached file, and with that closes it.
      char byte = 0;
      Read(receiver_.get(), &byte, 1);
    }
  }).detach();
}

void Closer::Chute::Drop(Fd file) const {
  try {
    if (Send(socket_.get(), "x", file.get()) < 0) return;
  } catch (const std::system_error&) {
    return;
  }
  // The message keeps the file open, and is not read until our own descriptor has gone.
  { const Fd ours = std::move(file); }
  closer_.dropped_.release();
}

}  // namespace fangate
