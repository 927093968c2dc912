#include "threads/child.h"

#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <system_error>

// The C library's clone, by the name that no sanitizer replaces: theirs takes it for a fork.
extern "C" int PlainClone(int (*)(void*), void* stack, int flags, void* argument,
                          ...) asm("__clone");

namespace fangate {
namespace {

// A child that waits for a file server can outlive SIGKILL, and keeps its thread until it ends.
constexpr int kMaxChildren = 256;
constexpr size_t kStackBytes = size_t{256} * 1024;
constexpr int kLentAs = 3;

std::atomic<int> children = 0;

// What the child reads and writes, in our memory, until its execve.
struct Launch {
  char** command;
  char** environment;
  int descriptors[kLentAs + 1];
  const bool* abandoned;
  int error;
};

// Runs in the child, on our memory, so it may neither allocate nor take a lock.
__attribute__((no_sanitize("address", "thread", "undefined"))) int Become(void* argument) {
  Launch& launch = *static_cast<Launch*>(argument);
  constexpr size_t kMaskBytes = 8;
  const uint64_t zeros[4] = {};  // As an action, the default. As a mask, empty.
  for (int signal = 1; signal < NSIG; signal++) {
    syscall(SYS_rt_sigaction, signal, zeros, nullptr, kMaskBytes);
  }
  syscall(SYS_setsid);
  if (getpriority(PRIO_PROCESS, 0) < 0) setpriority(PRIO_PROCESS, 0, 0);
  // After CLONE_VFORK the kernel changes this for the child alone, though the memory is shared.
  const long shield =
      syscall(SYS_openat, AT_FDCWD, "/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);
  syscall(SYS_write, shield, "0", 1);
  // Only the input can be at kLentAs already, and it is moved first.
  for (int target = 0; target <= kLentAs; target++) {
    if (launch.descriptors[target] >= 0) syscall(SYS_dup3, launch.descriptors[target], target, 0);
  }
  syscall(SYS_rt_sigprocmask, SIG_SETMASK, zeros, nullptr, kMaskBytes);
  if (!__atomic_load_n(launch.abandoned, __ATOMIC_SEQ_CST)) {
    execvpe(launch.command[0], launch.command, launch.environment);
  }
  launch.error = errno;
  return static_cast<int>(syscall(SYS_exit, EXIT_FAILURE));
}

std::vector<char*> PointersTo(std::vector<std::string>& words) {
  std::vector<char*> pointers(words.size() + 1);
  for (size_t at = 0; at < words.size(); at++) pointers[at] = words[at].data();
  return pointers;
}

Fd InMemory(const std::string& text) {
  Fd file(Check(syscall(SYS_memfd_create, "input", MFD_CLOEXEC), "memfd_create"));
  Check(syscall(SYS_pwrite64, file.get(), text.data(), text.size(), 0), "pwrite");
  return file;
}

}  // namespace

struct Child::State {
  // Set by the kernel before the child runs, which posix_spawn could not do for a stuck execve.
  // The child is reaped only once it is abandoned, so until then the number is no other's.
  pid_t pid = 0;
  bool abandoned = false;
  std::atomic<bool> ended = false;
};

class Child::Parent : public Task {
 public:
  Parent(std::shared_ptr<State> state, Program program, int output, int ending)
      : state_(std::move(state)),
        program_(std::move(program)),
        output_(CopyFromMainTable(output)),
        lent_(program_.lent ? CopyFromMainTable(*program_.lent) : Fd()),
        ending_(ending) {
    children++;
  }

  ~Parent() override {
    if (state_->pid > 0) syscall(SYS_wait4, state_->pid, nullptr, 0, nullptr);
    children--;
  }

  Rest OnIdle() override { return {}; }
  void OnReadable(int) override {}

  void Run() {
    std::string line;
    try {
      Start();
      siginfo_t end{};
      Check(syscall(SYS_waitid, P_PID, state_->pid, &end, WEXITED | WNOWAIT, nullptr), "waitid");
      line = Line(end.si_code == CLD_EXITED ? "status" : "signal", end.si_status);
    } catch (const std::system_error& failure) {
      line = Line("errno", failure.code().value());
    }
    state_->ended = true;
    Write(ending_, line.data(), line.size());
  }

 private:
  static std::string Line(const std::string& name, int value) {
    return "{\"" + name + "\":" + std::to_string(value) + "}\n";
  }

  void Start() {
    const Fd output = std::move(output_);
    const Fd lent = std::move(lent_);
    const Fd input = InMemory(program_.input);
    const Fd nothing = Open("/dev/null", O_WRONLY);
    Check(nothing.get(), "/dev/null");
    std::vector<char*> command = PointersTo(program_.command);
    std::vector<char*> environment = PointersTo(program_.environment);
    Launch launch{command.data(),
                  environment.data(),
                  {input.get(), nothing.get(), nothing.get(), lent.get()},
                  &state_->abandoned,
                  0};
    launch.descriptors[program_.keep_errors ? STDERR_FILENO : STDOUT_FILENO] = output.get();
    // execvpe copies the words to the stack when it hands a script to the shell.
    const size_t size = kStackBytes + 16 * command.size();
    const std::unique_ptr<char[]> stack(new char[size]);
    constexpr int kFlags = CLONE_VM | CLONE_VFORK | CLONE_PARENT_SETTID | SIGCHLD;
    Check(PlainClone(Become, stack.get() + size, kFlags, &launch, &state_->pid), "clone");
    if (launch.error != 0) throw std::system_error(launch.error, std::generic_category());
  }

  const std::shared_ptr<State> state_;
  Program program_;
  Fd output_;
  Fd lent_;
  const int ending_;
};

Child::Child(Program program, int output, int ending) : state_(std::make_shared<State>()) {
  if (children >= kMaxChildren) {
    throw std::system_error(EAGAIN, std::generic_category(), "too many programs are stuck");
  }
  worker_.emplace("fangate-child", Worker::Table::kOwn, Channels{ending}, [&](Outbox& outbox) {
    return std::make_unique<Parent>(state_, std::move(program), output, outbox.socket());
  });
  worker_->Post<Parent>([](Parent& parent) { parent.Run(); });
}

Child::~Child() {
  // Either the child sees this before its execve, or we see its number.
  std::atomic_ref(state_->abandoned).store(true);
  const pid_t pid = std::atomic_ref(state_->pid).load();
  if (pid == 0 || state_->ended) return;
  kill(pid, SIGKILL);  // It may not have made its group yet, or may have left it.
  kill(-pid, SIGKILL);
}

}  // namespace fangate
