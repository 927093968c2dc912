// Keeps closes that may be slow off the gate threads. The last close of a deleted file frees its
// blocks, which takes seconds for a large one, and on a frozen filesystem may wait for the thaw.
// The last close on a lazily unmounted filesystem writes all of it back.
#pragma once

#include <memory>
#include <mutex>
#include <semaphore>

#include "sys/fd.h"

namespace fangate {

// Made on the JavaScript thread, and never destroyed. Its threads share that thread's table, which
// holds no gate, so they can be stuck without keeping any opener waiting. It adds threads while
// some are, so that one slow close does not hold up the rest.
class Closer {
 public:
  Closer();

  // One lane's way to it.
  class Sender {
   public:
    explicit Sender(Closer& closer)
        : closer_(closer), socket_(CopyFromMainTable(closer.sender_.get())) {}

    // Closes the file on the calling thread after all if there is no room.
    void Drop(Fd file) const;

   private:
    Closer& closer_;
    Fd socket_;
  };

 private:
  void AddThread();
  void Serve();

  Fd receiver_;
  Fd sender_;
  std::counting_semaphore<> dropped_{0};
  std::mutex counting_;  // No lane takes this.
  int threads_ = 0;
  int idle_ = 0;
};

// A file that a lane has open, for as long as an event, a scan or a message needs it.
class OpenFile : public Fd {
 public:
  enum class When { kIfDeletedByThen, kAlways };

  explicit OpenFile(Fd fd) : Fd(std::move(fd)) {}
  ~OpenFile();

  void CloseThrough(std::shared_ptr<const Closer::Sender> closer, When when) {
    closer_ = std::move(closer);
    when_ = when;
  }

 private:
  std::shared_ptr<const Closer::Sender> closer_;
  When when_ = When::kAlways;
};

}  // namespace fangate
