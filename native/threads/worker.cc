#include "threads/worker.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <future>
#include <system_error>
#include <thread>
#include <vector>

#include "threads/closer.h"
#include "threads/last_resort.h"
#include "threads/poller.h"

namespace fangate {

struct Worker::Shared {
  struct Command {
    std::function<void(Task&)> run;  // Empty to stop the thread.
    Command* earlier = nullptr;
  };

  std::vector<std::unique_ptr<Command>> TakeCommands() {
    std::vector<std::unique_ptr<Command>> commands;
    for (Command* next = latest.exchange(nullptr); next; next = next->earlier) {
      commands.emplace_back(next);
    }
    std::reverse(commands.begin(), commands.end());
    return commands;
  }

  std::atomic<Command*> latest = nullptr;
  std::atomic<uint64_t> pulse = 0;
};

Worker::Worker(const char* name, Table table, int channel, const Factory& factory)
    : shared_(std::make_shared<Shared>()),
      wake_(Check(syscall(SYS_eventfd2, 0, EFD_NONBLOCK | EFD_CLOEXEC), "eventfd")) {
  // A remote file that waits for the closer may be among the lowest. See CopyOutOfTheWay.
  if (table == Table::kOwn && !Closer::ForJavaScript().AwaitAllBegun()) {
    throw std::system_error(EBUSY, std::generic_category(), "too many closes are stuck");
  }
  std::promise<void> promise;
  std::future<void> started = promise.get_future();
  std::thread([&, shared = shared_, promise = std::move(promise)]() mutable {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
    pthread_setname_np(pthread_self(), name);

    Fd wake;
    Fd socket;
    std::optional<Outbox> outbox;
    std::unique_ptr<Task> task;
    try {
      const auto copy = [table](int number) {
        if (table == Table::kOwn) return CopyFromMainTable(number);
        return Fd(Check(syscall(SYS_dup, number), "dup"));
      };
      if (table == Table::kOwn) {
        Check(syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, CLOSE_RANGE_UNSHARE), "close_range");
      }
      wake = copy(wake_.get());
      socket = copy(channel);
      task = factory(outbox.emplace(socket.get()));
    } catch (const std::exception&) {
      promise.set_exception(std::current_exception());
      return;
    }
    promise.set_value();  // What was captured by reference is gone after this.
    try {
      Run(*shared, wake.get(), *outbox, *task);
    } catch (const std::exception& error) {
      Die(std::string("a native thread failed: ") + error.what());
    }
  }).detach();
  started.get();
}

Fd Worker::CopyOutOfTheWay(int fd) {
  constexpr int kAlwaysCopied = 64;
  return Fd(syscall(SYS_fcntl, fd, F_DUPFD_CLOEXEC, kAlwaysCopied));
}

Worker::~Worker() { Push(nullptr); }

std::shared_ptr<const std::atomic<uint64_t>> Worker::pulse() const {
  return {shared_, &shared_->pulse};
}

void Worker::Push(std::function<void(Task&)> command) {
  auto* pushed = new Shared::Command{std::move(command)};
  Shared::Command* earlier = shared_->latest.load();
  do {
    pushed->earlier = earlier;
  } while (!shared_->latest.compare_exchange_weak(earlier, pushed));
  if (earlier) return;  // The thread has been woken already.
  const uint64_t one = 1;
  Write(wake_.get(), &one, sizeof one);
}

void Worker::Run(Shared& shared, int wake, Outbox& outbox, Task& task) {
  Poller poller;
  for (shared.pulse++;;) {
    int timeout_ms = -1;
    if (const std::optional<Clock::time_point> due = task.OnIdle()) {
      const auto left = std::chrono::ceil<std::chrono::milliseconds>(*due - Clock::now());
      timeout_ms = static_cast<int>(std::clamp<int64_t>(left.count(), 0, INT32_MAX));
    }
    std::array<pollfd, 3> sources = {
        {{task.fd(), POLLIN, 0}, {wake, POLLIN, 0}, {outbox.socket(), POLLOUT, 0}}};
    shared.pulse++;
    poller.Wait(std::span(sources).first(outbox.empty() ? 2 : 3), timeout_ms);
    shared.pulse++;

    if (sources[2].revents) outbox.Flush();
    if (sources[1].revents) {
      uint64_t count = 0;
      Read(wake, &count, sizeof count);  // Before the commands are taken, or a wake-up is lost.
      for (const auto& command : shared.TakeCommands()) {
        if (!command->run) {
          shared.pulse++;
          return;
        }
        command->run(task);
      }
    }
    if (sources[0].revents) task.OnReadable();
  }
}

}  // namespace fangate
