// Files that a program keeps open for writing and opens again and again, as a database does. No
// verdict on such a file lasts, so with `recheck: background` that program goes ahead on the last
// clean one. The file is then scanned at a bounded rate, and after its last close.
//
// A program is an executable and a user, since a server may open the file from many processes.
#pragma once

#include <unordered_map>
#include <unordered_set>

#include "gate/rechecks.h"
#include "threads/poller.h"

namespace fangate {

class Reopens {
 public:
  explicit Reopens(Rechecks& rechecks) : rechecks_(rechecks) {}

  bool Has(uint64_t key) const { return files_.contains(key); }

  // An open for reading and writing has waited for a verdict, and that was clean.
  void NoteClean(uint64_t key, const Request& request);

  // Whether the opener may go ahead. If so, a scan is owed for it.
  bool Admit(uint64_t key, const Request& request);

  // The file is being opened for writing, whatever the answer.
  void NoteWriter(uint64_t key, const Opener& opener);
  void NoteClose(uint64_t key);

  // Its next opener waits for a verdict. What is owed is dropped, since one has just come.
  void Forget(uint64_t key);

  // The same for all files, except that what is owed is asked for.
  void Clear();

  // Asks for the scans that are due, and returns when to be called again.
  Clock::time_point KeepTime();

 private:
  struct Holder {
    pid_t pid = 0;
    int descriptor = -1;  // Where it was last seen to have the file.
  };
  struct File {
    FileId id;
    std::string exe;
    int64_t uid = -1;
    std::vector<Holder> holders{};  // Processes that may have it open for writing.
    int clean_scans = 0;            // For this program, with no other writer in between.
    Clock::time_point used{};
    Clock::time_point scanned{};
    Clock::time_point next_look{};  // For its holders.
    Clock::duration rest{};         // Between its scans.
    // The open that has gone ahead first since the last of them.
    std::optional<Recheck> recheck{};
    bool owed = false;
    bool closed = false;  // It may have lost its last holder.

    bool IsOf(const Opener& opener) const { return opener.uid == uid && opener.exe == exe; }
    void AddHolder(pid_t pid);
  };

  // By that process, or with 0 by any holder. Nothing if there is no time to look now.
  std::optional<bool> IsHeld(File& file, pid_t by);

  // Returns false once nothing more will fall due for it.
  bool Review(uint64_t key, Clock::time_point now);
  void Mind(uint64_t key);

  Rechecks& rechecks_;
  std::unordered_map<uint64_t, File> files_;
  std::unordered_set<uint64_t> minded_;  // Those that are owed a scan, or closed.
  Clock::time_point next_review_ = kNever;
  Clock::time_point debt_paid_;  // As in OpenFlags.
};

}  // namespace fangate
