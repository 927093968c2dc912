// The soak's load: many unprivileged processes that open files at a set pace and say what they got.
// They know what each file holds and nothing of the daemon. Judging is left to the caller.
//
//   openers DIR PROCESSES OPENS_PER_SECOND SECONDS SEED FILES VOLUMES QUOTA < INFECTED_CONTENT
//
// Each process goes on past SECONDS until it has made QUOTA opens.
// DIR holds user/clean-N, user/infected-N and root/clean-N for N below FILES, and a writable
// fresh/. While a volume may be used, the link volume-V leads to files named as in user/.
// Output is JSON lines. Times are milliseconds of CLOCK_MONOTONIC.
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { FIRST_UID = 61000, USERS = 8, INFECTED_FILES = 10, VOLUME_FILES = 10, SLOW_MS = 1000 };

static int files, volumes;
static long quota;
static char infected_content[4096];
static size_t infected_bytes;
static long opens, denied, fresh, on_volumes;
static double slowest_ms;

static double now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

static int below(int limit) { return (int)(drand48() * limit); }

// Opens `path` and reports any answer but the right one. A volume's file may have gone.
static int judged_open(const char* path, int flags, bool infected, bool on_volume) {
  double start = now_ms();
  int fd = open(path, flags, 0644);
  int error = fd < 0 ? errno : 0;
  double end = now_ms();
  if (end - start > slowest_ms) slowest_ms = end - start;
  if (end - start > SLOW_MS) printf("{\"start\":%.1f,\"end\":%.1f}\n", start, end);
  if (on_volume && error == ENOENT) return -1;
  opens++;
  on_volumes += on_volume;
  denied += infected && error == EPERM;
  if (error != (infected ? EPERM : 0)) {
    printf("{\"pid\":%d,\"path\":\"%s\",\"error\":%d,\"start\":%.1f,\"end\":%.1f}\n", getpid(),
           path, error, start, end);
  }
  return fd;
}

static void read_open(const char* path, bool infected, bool on_volume) {
  int fd = judged_open(path, O_RDONLY, infected, on_volume);
  if (fd >= 0) close(fd);
}

// Gives this process's own file new content, in place or as a new inode, and opens it at once.
static void open_fresh(int index) {
  static bool was_clean;
  char path[32], text[64];
  snprintf(path, sizeof path, "fresh/%d", index);
  // An infected file is never reopened for writing: the gate may deny that, or may not.
  if (below(2) || !was_clean) unlink(path);
  bool infected = below(5) == 0;
  was_clean = !infected;
  int fd = judged_open(path, O_WRONLY | O_CREAT | O_TRUNC, false, false);
  if (fd < 0) return;
  size_t bytes = infected ? infected_bytes : (size_t)sprintf(text, "%d %f\n", index, now_ms());
  if (write(fd, infected ? infected_content : text, bytes) != (ssize_t)bytes) err(1, "%s", path);
  close(fd);
  fresh++;
  read_open(path, infected, false);
}

static void open_something(int index) {
  char path[64];
  int percent = below(100);
  if (percent < 4) {
    open_fresh(index);
  } else if (percent < 6) {
    snprintf(path, sizeof path, "user/infected-%d", below(INFECTED_FILES));
    read_open(path, true, false);
  } else if (percent < 16) {
    bool infected = below(10) == 0;
    int volume = below(volumes);
    snprintf(path, sizeof path, "volume-%d/%s-%d", volume, infected ? "infected" : "clean",
             below(VOLUME_FILES));
    read_open(path, infected, true);
  } else {
    snprintf(path, sizeof path, "%s/clean-%d", percent < 21 ? "root" : "user", below(files));
    read_open(path, false, false);
  }
}

static void run_opener(int index, double period_ms, double end_ms) {
  double due_ms = now_ms() + drand48() * period_ms;
  while (now_ms() < end_ms || opens < quota) {
    // After a wait it catches up at twice its pace, so that the load stays a bounded one.
    double pause_ms = due_ms - now_ms();
    usleep((useconds_t)(1e3 * (pause_ms > period_ms / 2 ? pause_ms : period_ms / 2)));
    open_something(index);
    due_ms += period_ms;
  }
  printf("{\"opens\":%ld,\"denied\":%ld,\"fresh\":%ld,\"onVolumes\":%ld,\"slowestMs\":%.1f}\n",
         opens, denied, fresh, on_volumes, slowest_ms);
}

int main(int argc, char** argv) {
  if (argc != 9) errx(2, "usage: DIR PROCESSES OPENS_PER_SECOND SECONDS SEED FILES VOLUMES QUOTA");
  int processes = atoi(argv[2]);
  double period_ms = 1e3 * processes / atof(argv[3]);
  double end_ms = now_ms() + 1e3 * atof(argv[4]);
  files = atoi(argv[6]);
  volumes = atoi(argv[7]);
  quota = atol(argv[8]);
  infected_bytes = fread(infected_content, 1, sizeof infected_content, stdin);
  if (chdir(argv[1]) < 0) err(1, "%s", argv[1]);
  setvbuf(stdout, NULL, _IOLBF, 0);  // One write for each line, so that lines never mix.
  prctl(PR_SET_PDEATHSIG, SIGKILL);

  for (int index = 0; index < processes; index++) {
    pid_t child = fork();
    if (child < 0) err(1, "fork");
    if (child > 0) continue;
    if (setuid(FIRST_UID + index % USERS) < 0) err(1, "setuid");
    prctl(PR_SET_PDEATHSIG, SIGKILL);  // After setuid, which clears it.
    srand48(atol(argv[5]) * processes + index);
    run_opener(index, period_ms, end_ms);
    return 0;
  }
  int status, failed = 0;
  while (wait(&status) > 0) failed |= status != 0;
  return failed;
}
