// The least that any fanotify gate can cost: a blocking loop that allows every open.
//
//   floor allow|probe|ignore|directory|notify MOUNT_POINT SECONDS
//
// `probe` first does what a sound cache must: fstat, read the path, and look for writers with a
// lease. `ignore` leaves each file that it has seen to a kernel ignore mark, and `directory` that
// file's directory. `notify` only hears of opens, by handle, and throws the events away every
// millisecond. It prints "ready" once the mark is placed and the number of events at SIGTERM, and
// ends by itself after SECONDS.
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fanotify.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

static const uint64_t EVENTS = FAN_OPEN_PERM | FAN_OPEN_EXEC_PERM;
static volatile long events;

// The signal comes while the loop is idle in read(), where dprintf is safe.
static void report_and_exit(int signal_number) {
  (void)signal_number;
  dprintf(STDOUT_FILENO, "%ld\n", events);
  _exit(0);
}

// A mark covers the whole filesystem, so a plain directory would put far more behind this loop.
static void require_own_filesystem(const char* path) {
  struct stat here, parent, root;
  int directory = open(path, O_PATH | O_DIRECTORY);
  if (directory < 0 || fstat(directory, &here) < 0 || fstatat(directory, "..", &parent, 0) < 0 ||
      stat("/", &root) < 0) {
    err(2, "%s", path);
  }
  if (here.st_dev == root.st_dev) errx(2, "%s is on the root filesystem", path);
  if (here.st_dev == parent.st_dev) errx(2, "%s is not a mount point", path);
  close(directory);
}

static void probe(int descriptors, int fd) {
  struct stat status;
  char name[16], path[PATH_MAX];
  snprintf(name, sizeof name, "%d", fd);
  if (fstat(fd, &status) < 0) err(1, "fstat");
  if (readlinkat(descriptors, name, path, sizeof path) < 0) err(1, "readlink");
  if (fcntl(fd, F_SETLEASE, F_RDLCK) == 0) {
    fcntl(fd, F_SETLEASE, F_UNLCK);
  } else if (errno != EAGAIN) {
    err(1, "lease");
  }
}

static void ignore_directory(int group, int descriptors, int fd) {
  char name[16], path[PATH_MAX] = "";
  snprintf(name, sizeof name, "%d", fd);
  if (readlinkat(descriptors, name, path, sizeof path - 1) < 0) err(1, "readlink");
  *strrchr(path, '/') = 0;
  unsigned flags = FAN_MARK_ADD | FAN_MARK_IGNORE_SURV;
  if (fanotify_mark(group, flags, EVENTS | FAN_EVENT_ON_CHILD, AT_FDCWD, path) < 0) err(1, "mark");
}

static void hear(const char* path) {
  static char batch[1 << 20];
  int group = fanotify_init(FAN_CLASS_NOTIF | FAN_REPORT_FID, O_RDONLY);
  if (fanotify_mark(group, FAN_MARK_ADD | FAN_MARK_FILESYSTEM, FAN_OPEN, AT_FDCWD, path) < 0) {
    err(1, "fanotify_mark");
  }
  dprintf(STDOUT_FILENO, "ready\n");
  for (; read(group, batch, sizeof batch) > 0; usleep(1000)) events++;
  err(1, "read");
}

int main(int argc, char** argv) {
  if (argc != 4 || atoi(argv[3]) <= 0) errx(2, "usage: MODE MOUNT_POINT SECONDS");
  bool probing = strcmp(argv[1], "probe") == 0, ignoring = strcmp(argv[1], "ignore") == 0;
  bool hearing = strcmp(argv[1], "notify") == 0;
  bool by_directory = strcmp(argv[1], "directory") == 0;
  if (!probing && !ignoring && !hearing && !by_directory && strcmp(argv[1], "allow") != 0) {
    errx(2, "no mode %s", argv[1]);
  }
  require_own_filesystem(argv[2]);
  alarm(atoi(argv[3]));
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  signal(SIGIO, SIG_IGN);
  signal(SIGTERM, report_and_exit);

  if (hearing) hear(argv[2]);
  int descriptors = open("/proc/self/fd", O_PATH | O_DIRECTORY);
  int group = fanotify_init(FAN_CLASS_CONTENT | FAN_UNLIMITED_MARKS, O_RDONLY | O_LARGEFILE);
  if (group < 0) err(1, "fanotify_init");
  if (fanotify_mark(group, FAN_MARK_ADD | FAN_MARK_FILESYSTEM, EVENTS, AT_FDCWD, argv[2]) < 0) {
    err(1, "fanotify_mark");
  }
  dprintf(STDOUT_FILENO, "ready\n");

  for (;;) {
    struct fanotify_event_metadata batch[64], *event = batch;
    ssize_t bytes = read(group, batch, sizeof batch);
    if (bytes < 0) err(1, "read");
    for (; FAN_EVENT_OK(event, bytes); event = FAN_EVENT_NEXT(event, bytes)) {
      events++;
      if (probing) probe(descriptors, event->fd);
      if (ignoring &&
          fanotify_mark(group, FAN_MARK_ADD | FAN_MARK_IGNORED_MASK, EVENTS, event->fd, NULL) < 0) {
        err(1, "ignore mark");
      }
      if (by_directory) ignore_directory(group, descriptors, event->fd);
      struct fanotify_response response = {.fd = event->fd, .response = FAN_ALLOW};
      if (write(group, &response, sizeof response) < 0 && errno != ENOENT) err(1, "write");
      close(event->fd);
    }
  }
}
