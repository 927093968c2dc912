// Times one operation on the files DIR/0, DIR/1 and so on, and prints the result as JSON.
// Any operation that fails ends the run, so a denial is never mistaken for a fast open.
//
//   timer open|read|append|spawn|ask|session DIR [OPTIONS]
//     -f N        the first file (0)
//     -n N        how many files (1)
//     -p N        processes, which share the files out (1)
//     -r N        passes over the files, in order (1)
//     -t SECONDS  instead of passes, take files at random for this long
//     -u UID      each process is another user, from this one up
//     -c          change each file first, untimed, so that no cache knows it
//     -s SOCKET   clamd, for `ask` (a connection for each scan) and `session` (IDSESSION)
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { MAX_SAMPLES = 1 << 22 };

static struct {
  atomic_long count;
  float microseconds[MAX_SAMPLES];
} * samples;

static long first, files = 1, processes = 1, passes = 1, uid;
static double seconds;
static bool changing;
static struct sockaddr_un clamd = {.sun_family = AF_UNIX};

static double now_seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + now.tv_nsec / 1e9;
}

static int must_open(const char* name, int flags) {
  int fd = open(name, flags);
  if (fd < 0) err(1, "open %s", name);
  return fd;
}

static void write_line(const char* name, int flags) {
  int fd = must_open(name, O_WRONLY | flags);
  if (dprintf(fd, "line written at %.9f\n", now_seconds()) < 0) err(1, "write %s", name);
  close(fd);
}

static int connect_clamd(void) {
  int fd = socket(AF_UNIX, SOCK_STREAM, 0);
  if (connect(fd, (struct sockaddr*)&clamd, sizeof clamd) < 0) err(1, "%s", clamd.sun_path);
  return fd;
}

static void scan(int connection, const char* name) {
  int fd = must_open(name, O_RDONLY);
  char command[] = "zFILDES\0";  // With its own terminator as the byte that carries the descriptor.
  union {
    struct cmsghdr header;
    char space[CMSG_SPACE(sizeof fd)];
  } control = {
      {.cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
  memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
  struct iovec data = {command, sizeof command};
  struct msghdr message = {
      .msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  if (sendmsg(connection, &message, 0) < 0) err(1, "sendmsg");
  char reply[256] = "";
  if (read(connection, reply, sizeof reply - 1) < 0) err(1, "read");
  if (!strstr(reply, ": OK")) errx(1, "clamd said \"%s\" of %s", reply, name);
  close(fd);
}

static void do_open(char* name) { close(must_open(name, O_RDONLY)); }

static void do_read(char* name) {
  static char buffer[1 << 17];
  int fd = must_open(name, O_RDONLY);
  for (ssize_t got; (got = read(fd, buffer, sizeof buffer)) != 0;) {
    if (got < 0) err(1, "read %s", name);
  }
  close(fd);
}

static void do_append(char* name) { write_line(name, O_APPEND); }

static void do_spawn(char* name) {
  pid_t child;
  int status;
  if (posix_spawn(&child, name, NULL, NULL, (char*[]){name, NULL}, environ) != 0 ||
      waitpid(child, &status, 0) < 0 || status != 0) {
    errx(1, "could not run %s", name);
  }
}

static void do_ask(char* name) {
  int connection = connect_clamd();
  scan(connection, name);
  close(connection);
}

static void do_session(char* name) {
  static int connection = -1;
  if (connection < 0) {
    connection = connect_clamd();
    if (write(connection, "zIDSESSION", sizeof "zIDSESSION") < 0) err(1, "write");
  }
  scan(connection, name);
}

typedef void Operation(char* name);

static Operation* operation_named(const char* name) {
  if (strcmp(name, "open") == 0) return do_open;
  if (strcmp(name, "read") == 0) return do_read;
  if (strcmp(name, "append") == 0) return do_append;
  if (strcmp(name, "spawn") == 0) return do_spawn;
  if (strcmp(name, "ask") == 0) return do_ask;
  if (strcmp(name, "session") == 0) return do_session;
  errx(2, "no operation %s", name);
}

static void run_share(Operation* operation, long index) {
  long share = (files - index + processes - 1) / processes;
  double end = now_seconds();
  double limit = end + seconds;
  for (long turn = 0; seconds > 0 ? end < limit : turn < share * passes; turn++) {
    char name[24];
    sprintf(name, "%ld", first + index + processes * ((seconds > 0 ? random() : turn) % share));
    if (changing) write_line(name, 0);
    double start = now_seconds();
    operation(name);
    end = now_seconds();
    long slot = atomic_fetch_add(&samples->count, 1);
    if (slot < MAX_SAMPLES) samples->microseconds[slot] = (float)((end - start) * 1e6);
  }
}

static int ascending(const void* left, const void* right) {
  float a = *(const float*)left, b = *(const float*)right;
  return (a > b) - (a < b);
}

int main(int argc, char** argv) {
  for (int option; (option = getopt(argc, argv, "f:n:p:r:t:u:cs:")) != -1;) {
    if (option == 'f') first = atol(optarg);
    if (option == 'n') files = atol(optarg);
    if (option == 'p') processes = atol(optarg);
    if (option == 'r') passes = atol(optarg);
    if (option == 't') seconds = atof(optarg);
    if (option == 'u') uid = atol(optarg);
    if (option == 'c') changing = true;
    if (option == 's') snprintf(clamd.sun_path, sizeof clamd.sun_path, "%s", optarg);
    if (option == '?') return 2;
  }
  if (argc - optind != 2) errx(2, "usage: OPERATION DIR [OPTIONS]");
  if (processes < 1 || passes < 1 || files < processes) errx(2, "each process needs a file");
  Operation* operation = operation_named(argv[optind]);
  if (chdir(argv[optind + 1]) < 0) err(1, "%s", argv[optind + 1]);
  samples = mmap(NULL, sizeof *samples, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (samples == MAP_FAILED) err(1, "mmap");
  prctl(PR_SET_PDEATHSIG, SIGKILL);

  double start = now_seconds();
  for (long index = 0; index < processes; index++) {
    pid_t child = fork();
    if (child < 0) err(1, "fork");
    if (child > 0) continue;
    if (uid > 0 && setuid(uid + index) < 0) err(1, "setuid");
    prctl(PR_SET_PDEATHSIG, SIGKILL);  // After setuid, which clears it.
    srandom(getpid());
    run_share(operation, index);
    return 0;
  }
  for (int status; wait(&status) > 0;) {
    if (status != 0) return 1;
  }
  double elapsed = now_seconds() - start;

  long count = samples->count, kept = count < MAX_SAMPLES ? count : MAX_SAMPLES;
  qsort(samples->microseconds, kept, sizeof(float), ascending);
  printf("{\"count\":%ld,\"seconds\":%.6f,\"medianUs\":%.3f,\"p99Us\":%.3f}\n", count, elapsed,
         samples->microseconds[kept / 2], samples->microseconds[kept * 99 / 100]);
  return 0;
}
