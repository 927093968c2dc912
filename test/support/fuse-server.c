// A FUSE server that shows the files of one directory, read-only, and hangs on request: a file
// whose name begins with hangs-on-open, hangs-on-read or hangs-on-close never gets that call
// answered, and one named owner-only is refused to root, as by NFSv4 with root_squash. While
// DIRECTORY has a file named fails-at, a read of the byte whose offset it holds gives EIO; with
// ends-at, files seem to end there. Usage: fuse-server DIRECTORY [FILE], with a mounted /dev/fuse
// as descriptor 3. FILE is opened before the first request is served, as a mount helper opens its
// configuration.
#define FUSE_USE_VERSION 31
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

// Only this process's end frees a caller whose request it has taken.
enum { LIFETIME_SECONDS = 90 };

static void hang_if(const char* path, const char* name) {
  if (strncmp(path + 1, name, strlen(name)) != 0) return;
  dprintf(STDOUT_FILENO, "hanging\n");
  for (;;) pause();
}

// The offset in a control file, or -1.
static long long offset_in(const char* name) {
  long long offset = -1;
  FILE* control = fopen(name, "r");
  if (!control) return -1;
  if (fscanf(control, "%lld", &offset) != 1) offset = -1;
  fclose(control);
  return offset;
}

static int on_getattr(const char* path, struct stat* status, struct fuse_file_info* file) {
  (void)file;
  return stat(path[1] ? path + 1 : ".", status) < 0 ? -errno : 0;
}

static int on_readdir(const char* path, void* listing, fuse_fill_dir_t fill, off_t at,
                      struct fuse_file_info* file, enum fuse_readdir_flags flags) {
  (void)at, (void)file, (void)flags;
  DIR* directory = opendir(path[1] ? path + 1 : ".");
  if (!directory) return -errno;
  for (struct dirent* entry; (entry = readdir(directory));)
    fill(listing, entry->d_name, NULL, 0, 0);
  return closedir(directory);
}

static int on_open(const char* path, struct fuse_file_info* file) {
  hang_if(path, "hangs-on-open");
  if (strcmp(path, "/owner-only") == 0 && fuse_get_context()->uid == 0) return -EACCES;
  int fd = open(path + 1, O_RDONLY);
  file->fh = fd;
  file->direct_io = strcmp(path, "/uncached") == 0;  // Every read of it comes here.
  return fd < 0 ? -errno : 0;
}

static int on_read(const char* path, char* data, size_t size, off_t at,
                   struct fuse_file_info* file) {
  hang_if(path, "hangs-on-read");
  const long long bad = offset_in("fails-at"), end = offset_in("ends-at");
  if (bad >= at && bad < at + (long long)size) return -EIO;
  if (end >= 0 && end < at + (long long)size) size = end > at ? end - at : 0;
  ssize_t count = pread(file->fh, data, size, at);
  return count < 0 ? -errno : count;
}

static int on_flush(const char* path, struct fuse_file_info* file) {
  (void)file;
  hang_if(path, "hangs-on-close");
  return 0;
}

static int on_release(const char* path, struct fuse_file_info* file) {
  (void)path;
  return close(file->fh);
}

int main(int argc, char** argv) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  alarm(LIFETIME_SECONDS);
  if (argc < 2 || chdir(argv[1]) < 0) errx(2, "usage: fuse-server DIRECTORY [FILE]");
  if (argc > 2 && open(argv[2], O_RDONLY) < 0) err(1, "%s", argv[2]);
  const struct fuse_operations operations = {.getattr = on_getattr,
                                             .readdir = on_readdir,
                                             .open = on_open,
                                             .read = on_read,
                                             .flush = on_flush,
                                             .release = on_release};
  struct fuse_args args = FUSE_ARGS_INIT(1, argv);
  struct fuse* fuse = fuse_new(&args, &operations, sizeof operations, NULL);
  if (!fuse || fuse_mount(fuse, "/dev/fd/3") != 0) errx(1, "cannot serve descriptor 3");
  return fuse_loop_mt(fuse, 0);
}
