// Makes the system calls that a test asks for, and says how each ended and how long it took.
// Driven by opener.ts, which describes the actions. Usage: opener UID
//
// A request is a line: PROCESSES REPEAT ACTION ARGUMENT..., each argument an `x` and its bytes in
// hex. With PROCESSES 0 this process acts. The reply is a line of JSON: [[errno, ms, value], ...].
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

typedef struct {
  char* text;
  size_t size;
} Argument;

typedef struct {
  int error;
  double ms;
  long value;
} Result;

static int held = -1;
static char* mapping;
static size_t mapping_size;

static double now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static long close_with(int fd, long value) {
  int error = errno;
  close(fd);
  errno = error;
  return value;
}

static long open_and_close(const char* path, int flags) {
  int fd = open(path, flags);
  return fd < 0 ? -1 : close(fd);
}

static long read_all(int fd) {
  static char buffer[65536];
  long total = 0, count;
  while ((count = pread(fd, buffer, sizeof buffer, total)) > 0) total += count;
  return count < 0 ? -1 : total;
}

static long write_file(const char* path, int flags, Argument data) {
  int fd = open(path, O_WRONLY | flags, 0755);
  return fd < 0 ? -1 : close_with(fd, write(fd, data.text, data.size));
}

static long execute(char* path) {
  pid_t child;
  int status;
  char* argv[] = {path, NULL};
  posix_spawn_file_actions_t quiet;
  posix_spawn_file_actions_init(&quiet);
  posix_spawn_file_actions_adddup2(&quiet, STDERR_FILENO, STDOUT_FILENO);
  int error = posix_spawn(&child, path, &quiet, NULL, argv, environ);
  posix_spawn_file_actions_destroy(&quiet);
  if (error) return errno = error, -1;
  if (waitpid(child, &status, 0) < 0) return -1;
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static long map_held(void) {
  struct stat file;
  if (fstat(held, &file) < 0) return -1;
  char* address = mmap(NULL, file.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, held, 0);
  if (address == MAP_FAILED) return -1;
  // On tmpfs, a page that was read first is then written with no trace in the file's times.
  for (off_t at = 0; at < file.st_size; at += 4096) (void)((volatile char*)address)[at];
  mapping = address;
  return mapping_size = file.st_size;
}

// Gives -1 and sets errno on failure.
static long act(const char* action, Argument first, Argument second) {
  char* path = first.text;
#define ON(name) if (strcmp(action, name) == 0)
  ON("open") return open_and_close(path, O_RDONLY | O_NONBLOCK);
  ON("open-write") return open_and_close(path, O_WRONLY);
  ON("open-both") return open_and_close(path, O_RDWR);
  ON("read") {
    int fd = open(path, O_RDONLY);
    return fd < 0 ? -1 : close_with(fd, read_all(fd));
  }
  ON("back-up") {
    int fd = open(path, O_RDONLY | O_NOATIME);
    return fd < 0 ? -1 : close_with(fd, read_all(fd));
  }
  ON("exec") return execute(path);
  ON("write") return write_file(path, O_CREAT | O_TRUNC, second);
  ON("overwrite") return write_file(path, 0, second);
  ON("append") return write_file(path, O_APPEND, second);
  ON("truncate") return truncate(path, atol(second.text));
  ON("rename") return rename(path, second.text);
  ON("link") return link(path, second.text);
  ON("unlink") return unlink(path);
  ON("mkdir") return mkdir(path, 0777);
  ON("chdir") return chdir(path);
  ON("chmod") return chmod(path, strtol(second.text, NULL, 10));
  ON("set-times") {
    long long ns = atoll(second.text);
    struct timespec time = {ns / 1000000000, ns % 1000000000};
    return utimensat(AT_FDCWD, path, (struct timespec[]){time, time}, 0);
  }
  ON("hold") return held = open(path, O_RDWR | O_CLOEXEC);
  ON("hold-read") return held = open(path, O_RDONLY | O_CLOEXEC);
  ON("hold-write") return held = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0755);
  ON("read-held") return read_all(held);
  ON("write-held") return pwrite(held, first.text, first.size, atol(second.text));
  ON("close") return close(held);
  ON("lease") return signal(SIGIO, SIG_IGN), fcntl(held, F_SETLEASE, F_WRLCK);
  ON("has-lease") return fcntl(held, F_GETLEASE) == F_WRLCK;
  ON("map") return map_held();
  ON("poke") {
    size_t offset = atol(second.text);
    if (offset + first.size > mapping_size) return errno = EFAULT, -1;
    memcpy(mapping + offset, first.text, first.size);
    return first.size;
  }
  ON("unmap") {
    size_t size = mapping_size;
    mapping_size = 0;
    return munmap(mapping, size);
  }
  errx(2, "unknown action %s", action);
}

static Result timed(const char* action, Argument first, Argument second) {
  double start = now_ms();
  long value = act(action, first, second);
  int error = value < 0 ? errno : 0;
  return (Result){error, now_ms() - start, value};
}

static Argument decode(char* word) {
  size_t size = strlen(word) / 2;
  for (size_t at = 0; at < size; at++) {
    word[at] = strtol((char[]){word[2 * at + 1], word[2 * at + 2], 0}, NULL, 16);
  }
  word[size] = 0;
  return (Argument){word, size};
}

static void print(const Result* results, long count) {
  for (long at = 0; at < count; at++) {
    printf("%c[%d,%.4f,%ld]", at ? ',' : '[', results[at].error, results[at].ms, results[at].value);
  }
  puts("]");
  fflush(stdout);
}

// Every process is forked before any acts. They take the paths in turn, `repeat` each.
static void crowd(long processes, long repeat, const char* action, Argument* paths, long count) {
  size_t size = processes * repeat * sizeof(Result);
  Result* results = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  int start[2], status;
  if (results == MAP_FAILED || pipe(start) < 0) err(1, "crowd");
  for (long process = 0; process < processes; process++) {
    pid_t child = fork();
    if (child < 0) err(1, "fork");
    if (child > 0) continue;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    close(start[1]);
    if (read(start[0], &status, 1) < 0) _exit(1);
    for (long at = process * repeat; at < (process + 1) * repeat; at++) {
      results[at] = timed(action, paths[at % count], (Argument){"", 0});
    }
    _exit(0);
  }
  close(start[0]);
  close(start[1]);
  while (wait(&status) > 0) {
    if (status != 0) errx(1, "a process of the crowd failed");
  }
  print(results, processes * repeat);
  munmap(results, size);
}

int main(int argc, char** argv) {
  if (argc != 2) errx(2, "usage: opener UID");
  uid_t uid = atol(argv[1]);
  if (uid != getuid() && (setgroups(0, NULL) || setgid(uid) || setuid(uid))) err(1, "setuid");
  // Changing user resets both.
  prctl(PR_SET_DUMPABLE, 1);
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  umask(022);

  char* line = NULL;
  size_t capacity = 0;
  for (ssize_t length; (length = getline(&line, &capacity, stdin)) > 0;) {
    long processes = atol(strtok(line, " ")), repeat = atol(strtok(NULL, " ")), count = 0;
    const char* action = strtok(NULL, " \n");
    Argument* arguments = malloc((length / 2 + 2) * sizeof(Argument));
    if (!arguments) err(1, "malloc");
    arguments[0] = arguments[1] = (Argument){"", 0};
    for (char* word; (word = strtok(NULL, " \n"));) arguments[count++] = decode(word);
    if (processes > 0) {
      crowd(processes, repeat, action, arguments, count);
    } else {
      Result result = timed(action, arguments[0], arguments[1]);
      print(&result, 1);
    }
    free(arguments);
  }
  return 0;
}
