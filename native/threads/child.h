// Runs a program without making the JavaScript thread wait. Node's own spawn waits for the child's
// execve. That hangs if the program lies on a dead file server, or if the child has to close an
// inherited descriptor of a file on one. Here a worker with an empty table does the waiting.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "threads/worker.h"

namespace fangate {

struct Program {
  std::vector<std::string> command;  // The first word is looked up in our PATH.
  std::vector<std::string> environment;
  std::string input;
  bool keep_errors = false;  // Which of its two outputs is kept. The other is discarded.
  std::optional<int> lent;   // Its descriptor 3.
};

// The child leads a session of its own, and has none of our signal settings, priority or shield
// from the OOM killer.
class Child {
 public:
  // `output` and `ending` are pipes in the caller's table. The second gets one line of JSON, with
  // `status`, `signal`, or the `errno` that kept the program from starting.
  Child(Program program, int output, int ending);
  Child(const Child&) = delete;

  // Kills the child and its process group, unless it has ended. Does not wait.
  ~Child();

 private:
  struct State;
  class Parent;

  std::shared_ptr<State> state_;
  std::optional<Worker> worker_;
};

}  // namespace fangate
