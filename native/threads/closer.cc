#include "threads/closer.h"

#include <pthread.h>

#include <system_error>
#include <thread>
#include <tuple>

#include "sys/sockets.h"

namespace fangate {
namespace {

constexpr int kThreadsAtRest = 2;

}  // namespace

Closer& Closer::ForLanes() {
  static auto* closer = new Closer(128);
  return *closer;
}

// A file server that stops can take two threads for each of its files that waits for a scan.
Closer& Closer::ForJavaScript() {
  static auto* closer = new Closer(4096);
  return *closer;
}

Closer::Closer(int max_threads) : max_threads_(max_threads) {
  Check(sem_init(&pending_, 0, 0), "sem_init");
  std::tie(receiver_, sender_) = MakeChannel();
  const std::lock_guard lock(lock_);
  AddThread();  // The only one that must succeed: a throw would leave it without its object.
}

void Closer::Close(Fd file) {
  {
    const std::lock_guard lock(lock_);
    waiting_.push_back(std::move(file));
  }
  sem_post(&pending_);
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
    if (--idle_ == 0 && threads_ < max_threads_) AddThread();
  } catch (const std::system_error&) {
    // The system has no thread to spare. Further closes wait for one of ours.
  }
  if (waiting_.empty()) return {};
  Fd file = std::move(waiting_.front());
  waiting_.pop_front();
  return file;
}

void Closer::Serve() {
  pthread_setname_np(pthread_self(), "fangate-close");
  for (;;) {
    if (sem_wait(&pending_) != 0) continue;  // A signal.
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
  sem_post(&closer_.pending_);
}

}  // namespace fangate
