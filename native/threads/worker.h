// Runs an object on a thread of its own and carries commands to it, with no lock on either side.
//
// A worker can have a descriptor table of its own, and the ones that hold fanotify groups do. The
// kernel lets waiting openers go only when a group's last descriptor closes. In the shared table
// that descriptor would live on in a child between fork and exec, or for as long as any of our
// threads hangs on a file server, and a killed daemon would take the host with it.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <optional>

#include "protocol/outbox.h"
#include "sys/fd.h"
#include "threads/last_resort.h"
#include "threads/poller.h"

namespace fangate {

// What a worker runs. Every method is called on the worker's thread.
class Task {
 public:
  virtual ~Task() = default;

  // What to wait for. A source of -1 is none too.
  struct Rest {
    std::array<std::optional<int>, 5> sources{};
    Clock::time_point until = kNever;
    bool may_spin = false;
  };

  // Does what is due before the thread sleeps.
  virtual Rest OnIdle() = 0;
  virtual void OnReadable(int source) = 0;
};

class Worker {
 public:
  enum class Table { kOwn, kCallers };
  using Factory = std::function<std::unique_ptr<Task>(Outbox&)>;

  // Returns once the task is made, and throws what the factory throws. `channels` are in the
  // caller's table. Only the JavaScript thread may ask for Table::kOwn, and it
  // must first do so before it opens any remote file.
  Worker(const char* name, Table table, Channels channels, const Factory& factory);
  Worker(const Worker&) = delete;

  // The task is destroyed after the commands posted so far. Does not wait: it may be hung.
  ~Worker();

  template <class Kind, class Command>
  void Post(Command command) {
    Push([command = std::move(command)](Task& task) { command(static_cast<Kind&>(task)); });
  }

  std::shared_ptr<const Pulse> pulse() const;

  // Gives the calling thread the highest priority. Without CAP_SYS_NICE it stays as it is.
  static void Hurry();

  // Shows that the calling worker, in a long round of work, is getting on with it.
  static void NoteProgress();

 private:
  struct Shared;
  void Push(std::function<void(Task&)> command);
  static void Run(Shared& shared, int wake, Outbox& outbox, Task& task);

  std::shared_ptr<Shared> shared_;
  Fd wake_;
};

}  // namespace fangate
