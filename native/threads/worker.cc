#include "threads/worker.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <condition_variable>
#include <csignal>
#include <future>
#include <mutex>
#include <thread>
#include <vector>

namespace fangate {
namespace {

thread_local Pulse* own_pulse = nullptr;

void BlockSignals() {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
}

long LeaveSharedTable() {
  return syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, CLOSE_RANGE_UNSHARE);
}

// A new table starts as a copy of its parent's lowest descriptors, and closing the copy of a remote
// file waits for the server. So workers descend from this thread, whose table is empty.
class Nursery {
 public:
  static Nursery& Get() {
    static auto* nursery = new Nursery();
    return *nursery;
  }

  // Runs `job` there, and throws what it throws.
  void Run(const std::function<void()>& job) {
    std::packaged_task<void()> task(job);
    std::future<void> done = task.get_future();
    {
      const std::lock_guard lock(lock_);
      job_ = std::move(task);
    }
    posted_.notify_one();
    done.get();
  }

 private:
  Nursery() {
    std::thread([this] {
      BlockSignals();
      pthread_setname_np(pthread_self(), "fangate-nursery");
      LeaveSharedTable();  // If this fails, so does each worker's.
      for (std::unique_lock lock(lock_);; std::exchange(job_, {})()) {
        posted_.wait(lock, [this] { return job_.valid(); });
      }
    }).detach();
  }

  std::mutex lock_;
  std::condition_variable posted_;
  std::packaged_task<void()> job_;
};

}  // namespace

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
  Pulse pulse;
};

Worker::Worker(const char* name, Table table, Channels channels, const Factory& factory)
    : shared_(std::make_shared<Shared>()),
      wake_(Check(syscall(SYS_eventfd2, 0, EFD_NONBLOCK | EFD_CLOEXEC), "eventfd")) {
  std::promise<void> promise;
  std::future<void> started = promise.get_future();
  auto life = [&, shared = shared_, promise = std::move(promise)]() mutable {
    BlockSignals();
    own_pulse = &shared->pulse;
    own_pulse->thread = gettid();
    pthread_setname_np(pthread_self(), name);

    Fd wake;
    Fd reports;
    Fd scans;
    std::optional<Outbox> outbox;
    std::unique_ptr<Task> task;
    try {
      const auto copy = [table](int number) {
        if (table == Table::kOwn) return CopyFromMainTable(number);
        return Fd(Check(syscall(SYS_dup, number), "dup"));
      };
      if (table == Table::kOwn) Check(LeaveSharedTable(), "close_range");
      wake = copy(wake_.get());
      reports = copy(channels.reports);
      if (channels.scans >= 0) scans = copy(channels.scans);
      task = factory(outbox.emplace(Channels{reports.get(), scans.get()}));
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
  };
  const auto start = [&life] { std::thread(std::move(life)).detach(); };
  if (table == Table::kOwn) {
    Nursery::Get().Run(start);
  } else {
    start();
  }
  started.get();
}

Worker::~Worker() { Push(nullptr); }

std::shared_ptr<const Pulse> Worker::pulse() const { return {shared_, &shared_->pulse}; }

void Worker::Hurry() { setpriority(PRIO_PROCESS, gettid(), -20); }

void Worker::NoteProgress() { own_pulse->beats += 2; }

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
  for (shared.pulse.beats++;;) {
    const Task::Rest rest = task.OnIdle();
    const auto [scans, reports] = outbox.blocked();
    std::array<pollfd, 8> sources = {
        {{wake, POLLIN, 0}, {scans, POLLOUT, 0}, {reports, POLLOUT, 0}}};
    const std::span of_task = std::span(sources).subspan(3);
    for (size_t at = 0; at < of_task.size(); at++)
      of_task[at] = {rest.sources.at(at).value_or(-1), POLLIN, 0};
    shared.pulse.beats++;
    poller.Wait(sources, rest.until, rest.may_spin);
    shared.pulse.beats++;

    if (sources[1].revents || sources[2].revents) outbox.Flush();
    if (sources[0].revents) {
      uint64_t count = 0;
      Read(wake, &count, sizeof count);  // Before the commands are taken, or a wake-up is lost.
      for (const auto& command : shared.TakeCommands()) {
        if (!command->run) {
          shared.pulse.beats++;
          return;
        }
        command->run(task);
        NoteProgress();
      }
    }
    for (const pollfd& source : of_task) {
      if (source.revents) task.OnReadable(source.fd);
    }
  }
}

}  // namespace fangate
