#include "protocol/outbox.h"

#include "sys/sockets.h"

namespace fangate {

bool Outbox::Send(const Message& message, Worth worth, std::shared_ptr<const Fd> file) {
  // Files that wait here without a scan are outside the descriptor budget, so they must be few.
  constexpr size_t kLettersThatMayKeepFiles = 8;
  Line& line = std::holds_alternative<ScanMessage>(message) ? scans_ : reports_;
  if (line.bytes > worth) return false;
  if (worth != kEssential && line.backlog.size() >= kLettersThatMayKeepFiles) file.reset();
  line.backlog.push_back({Encode(message), std::move(file)});
  line.bytes += line.backlog.back().text.size();
  if (line.backlog.size() == 1) line.Flush();
  return true;
}

void Outbox::SendWanted(const WantedMessage& wanted, std::shared_ptr<const Fd> file) {
  if (!Send(wanted, kWanted, std::move(file))) SendOverflow(wanted.cause != Cause::kWritten);
}

void Outbox::SendOverflow(bool opens) {
  if (reports_.sent < overflow_sent_at_ && (overflow_has_opens_ || !opens)) return;
  Send(OverflowMessage{opens});
  overflow_has_opens_ = opens;
  overflow_sent_at_ = reports_.sent + reports_.backlog.size();
}

void Outbox::Flush() {
  scans_.Flush();
  reports_.Flush();
}

void Outbox::Line::Flush() {
  for (; !backlog.empty(); backlog.pop_front()) {
    const Letter& letter = backlog.front();
    if (fangate::Send(socket, letter.text, letter.file ? letter.file->get() : -1) < 0) return;
    bytes -= letter.text.size();
    sent++;
  }
}

}  // namespace fangate
