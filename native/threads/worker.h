// Runs an object on a thread of its own and carries commands to it, with no lock on either side.
//
// A worker can have a descriptor table of its own, and the ones that hold fanotify groups do. The
// kernel lets waiting openers go only when a group's last descriptor closes. In the shared table
// that descriptor would live on in a child between fork and exec, or for as long as any of our
// threads hangs on a file server, and a killed daemon would take the host with it.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>

#include "protocol/outbox.h"
#include "sys/fd.h"

namespace fangate {

// What a worker runs. Every method is called on the worker's thread.
class Task {
 public:
  virtual ~Task() = default;

  virtual int fd() const = 0;
  virtual void OnReadable() = 0;

  // Does what is due before the thread sleeps, and returns when to be called again at the latest.
  virtual std::optional<Clock::time_point> OnIdle() { return std::nullopt; }
};

class Worker {
 public:
  enum class Table { kOwn, kCallers };
  using Factory = std::function<std::unique_ptr<Task>(Outbox&)>;

  // Returns once the task is made, and throws what the factory throws. `channel` is the socket to
  // TypeScript, in the caller's table. Only the JavaScript thread may ask for Table::kOwn.
  Worker(const char* name, Table table, int channel, const Factory& factory);
  Worker(const Worker&) = delete;

  // The task is destroyed after the commands posted so far. Does not wait: it may be hung.
  ~Worker();

  // A new table starts as a copy of the lowest descriptors, and closing a copy can wait for a file
  // server. This gives such a file a number above those, or fails.
  static Fd CopyOutOfTheWay(int fd);

  template <class Kind, class Command>
  void Post(Command command) {
    Push([command = std::move(command)](Task& task) { command(static_cast<Kind&>(task)); });
  }

  // Odd while the thread works, and different for each round of work. Any thread may read it.
  std::shared_ptr<const std::atomic<uint64_t>> pulse() const;

 private:
  struct Shared;
  void Push(std::function<void(Task&)> command);
  static void Run(Shared& shared, int wake, Outbox& outbox, Task& task);

  std::shared_ptr<Shared> shared_;
  Fd wake_;
};

}  // namespace fangate
