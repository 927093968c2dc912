// Owns descriptors, and wraps the few calls that create, read and write them.
//
// Several threads have descriptor tables of their own (see worker.h), so one number can name
// different files. These wrappers go to the kernel directly, because ThreadSanitizer's versions of
// the C library's calls assume a single table and would report races between unrelated files.
#pragma once

#include <fcntl.h>
#include <sys/types.h>

#include <chrono>
#include <string>
#include <string_view>
#include <utility>

namespace fangate {

using Clock = std::chrono::steady_clock;

// Must be destroyed on a thread that uses the table it was created in.
class Fd {
 public:
  Fd() = default;
  explicit Fd(long number) : number_(static_cast<int>(number)) {}
  Fd(Fd&& other) noexcept : number_(other.Release()) {}
  Fd& operator=(Fd&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Fd();

  int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }
  int Release() { return std::exchange(number_, -1); }

 private:
  int number_ = -1;
};

// Returns `result`, or throws std::system_error from errno if it is negative.
long Check(long result, const char* call);

Fd Open(const std::string& path, int flags);

// Opens with no symbolic link and from the kernel's name cache alone, so that no file server on
// the way can make the caller wait. Given a directory, it takes that for the root.
Fd OpenWithoutWaiting(const std::string& path, int flags, int root = AT_FDCWD);

// The same, with openat2's `resolve` flags of the caller's choice.
Fd OpenFromCache(int directory, const std::string& path, int flags, uint64_t resolve);

// Copies a descriptor from the table of the JavaScript thread into the caller's.
Fd CopyFromMainTable(int number);

ssize_t Read(int fd, void* buffer, size_t size);
ssize_t Write(int fd, const void* buffer, size_t size);

// The start of a file in /proc, or nothing if it cannot be read.
std::string ReadProcFile(const std::string& path, size_t limit = 4096);

// Empty on failure.
std::string ReadLink(const std::string& path, int directory = AT_FDCWD);

// The link in /proc to one of the calling thread's descriptors.
std::string LinkTo(int fd);

// Where that link leads. Each thread that calls this keeps a descriptor open for it.
std::string TargetOf(int fd);

}  // namespace fangate
