#include "threads/closer.h"

#include <pthread.h>

#include <system_error>
#include <thread>
#include <tuple>

#include "sys/file.h"
#include "sys/sockets.h"

namespace fangate {
namespace {

constexpr int kThreadsAtRest = 2;
constexpr int kMaxThreads = 128;

}  // namespace

Closer::Closer() {
  std::tie(receiver_, sender_) = MakeChannel();
  const std::lock_guard lock(counting_);
  while (threads_ < kThreadsAtRest) AddThread();
}

void Closer::AddThread() {
  std::thread([this] { Serve(); }).detach();
  threads_++;
  idle_++;
}

void Closer::Serve() {
  pthread_setname_np(pthread_self(), "fangate-close");
  for (;;) {
    dropped_.acquire();
    try {
      const std::lock_guard lock(counting_);
      if (--idle_ == 0 && threads_ < kMaxThreads) AddThread();
    } catch (const std::system_error&) {
      // The system has no thread to spare. The next close tries again.
    }
    // A plain read discards the attached file, and with that closes it.
    char byte = 0;
    Read(receiver_.get(), &byte, 1);

    const std::lock_guard lock(counting_);
    if (idle_ >= kThreadsAtRest) {
      threads_--;
      return;
    }
    idle_++;
  }
}

void Closer::Sender::Drop(Fd file) const {
  try {
    if (Send(socket_.get(), "x", file.get()) < 0) return;
  } catch (const std::system_error&) {
    return;
  }
  // The message keeps the file open, and is not read until our own descriptor has gone.
  { const Fd ours = std::move(file); }
  closer_.dropped_.release();
}

OpenFile::~OpenFile() {
  if (closer_ && (when_ == When::kAlways || CachedStateOf(get()).links == 0)) {
    closer_->Drop(Fd(Release()));
  }
}

}  // namespace fangate
