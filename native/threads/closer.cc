#include "threads/closer.h"

#include <pthread.h>

#include <system_error>
#include <thread>
#include <tuple>

#include "sys/sockets.h"

namespace fangate {
namespace {

constexpr int kThreadsAtRest = 2;
// A file server that stops can take a thread for each of its files that is being scanned.
constexpr int kMaxThreads = 1024;

}  // namespace

Closer& Closer::Get() {
  static auto* closer = new Closer();
  return *closer;
}

Closer::Closer() {
  std::tie(receiver_, sender_) = MakeChannel();
  const std::lock_guard lock(lock_);
  AddThread();  // The only one that must succeed: a throw would leave it without its object.
}

void Closer::Close(Fd file) {
  {
    const std::lock_guard lock(lock_);
    waiting_.push_back(std::move(file));
  }
  pending_.release();
}

bool Closer::IsFull() {
  const std::lock_guard lock(lock_);
  return idle_ == 0;
}

void Closer::AddThread() {
  std::thread([this] { Serve(); }).detach();
  threads_++;
  idle_++;
}

// Leaves another thread idle if it can. Gives no file if the next one is in the socket.
Fd Closer::Begin() {
  const std::lock_guard lock(lock_);
  try {
    if (--idle_ == 0 && threads_ < kMaxThreads) AddThread();
  } catch (const std::system_error&) {
    // The system has no thread to spare. The next close tries again.
  }
  if (waiting_.empty()) return {};
  Fd file = std::move(waiting_.front());
  waiting_.pop_front();
  return file;
}

void Closer::Serve() {
  pthread_setname_np(pthread_self(), "fangate-close");
  for (;;) {
    pending_.acquire();
    if (const Fd file = Begin(); !file) {
      // A plain read discards the attached file, and with that closes it.
      char byte = 0;
      Read(receiver_.get(), &byte, 1);
    }

    const std::lock_guard lock(lock_);
    if (idle_ >= kThreadsAtRest) {
      threads_--;
      return;
    }
    idle_++;
  }
}

void Closer::Sender::Drop(Fd file) const {
  bool sent = false;
  try {
    sent = Send(socket_.get(), "x", file.get()) >= 0;
  } catch (const std::system_error&) {
    // Counted below, like a full socket.
  }
  if (!sent) return counters_.CountFailure(Failure::kBackgroundClose);
  // The message keeps the file open, and is not read until our own descriptor has gone.
  { const Fd ours = std::move(file); }
  closer_.pending_.release();
}

}  // namespace fangate
