// The one way to make a close that may be slow. The last close of a deleted file frees its blocks,
// which takes seconds for a large one, and on a frozen filesystem may wait for the thaw. The last
// close on a lazily unmounted filesystem writes all of it back. On FUSE and NFS every close can
// wait for the server.
#pragma once

#include <deque>
#include <mutex>
#include <semaphore>

#include "protocol/counters.h"
#include "sys/open_file.h"

namespace fangate {

// Its threads share the JavaScript thread's table, which holds no gate, so they can be stuck
// without keeping any opener waiting. It adds threads while some are, so that one slow close does
// not hold up the rest. At its limit, further closes wait their turn.
class Closer {
 public:
  // Made by the first call, which must be on the JavaScript thread, and never destroyed.
  static Closer& Get();

  // For the JavaScript thread.
  void Close(Fd file);

  // Whether every thread that it may have is stuck, so that a file given to Close stays open.
  bool IsFull();

  // A lane's way to it, since a lane has a table of its own.
  class Sender : public FileSink {
   public:
    Sender(Closer& closer, Counters& counters)
        : closer_(closer), counters_(counters), socket_(CopyFromMainTable(closer.sender_.get())) {}

    // Closes the file on the calling thread after all if there is no room.
    void Drop(Fd file) const override;

   private:
    Closer& closer_;
    Counters& counters_;
    Fd socket_;
  };

 private:
  Closer();
  void AddThread();
  Fd Begin();
  void Serve();

  Fd receiver_;
  Fd sender_;
  std::counting_semaphore<> pending_{0};  // Files in the socket and in `waiting_`.
  std::mutex lock_;                       // For what follows. No lane takes it.
  std::deque<Fd> waiting_;
  int threads_ = 0;
  int idle_ = 0;
};

}  // namespace fangate
