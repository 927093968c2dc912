#include "sys/exec_feed.h"

#include <arpa/inet.h>
#include <linux/cn_proc.h>
#include <linux/connector.h>
#include <linux/filter.h>
#include <linux/netlink.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstring>

namespace fangate {
namespace {

constexpr size_t kPayload = NLMSG_HDRLEN + sizeof(cn_msg);
constexpr uint32_t kExec = 2;  // PROC_EVENT_EXEC, which newer headers declare in another scope.

}  // namespace

ExecFeed::ExecFeed()
    : socket_(syscall(SYS_socket, AF_NETLINK, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC,
                      NETLINK_CONNECTOR)) {
  // So that forks and exits wake nobody.
  std::array<sock_filter, 4> steps = {{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, kPayload + offsetof(proc_event, what)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htonl(kExec), 0, 1),
      BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
      BPF_STMT(BPF_RET | BPF_K, 0),
  }};
  const sock_fprog filter{steps.size(), steps.data()};
  const sockaddr_nl address{AF_NETLINK, 0, 0, CN_IDX_PROC};
  if (setsockopt(fd(), SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) != 0 ||
      syscall(SYS_bind, fd(), &address, sizeof address) != 0 || !Tell(PROC_CN_MCAST_LISTEN)) {
    socket_ = Fd();
  }
}

// Older kernels go on making the events until they are told.
ExecFeed::~ExecFeed() { Tell(PROC_CN_MCAST_IGNORE); }

bool ExecFeed::Tell(unsigned operation) const {
  std::array<char, kPayload + sizeof operation> message{};
  const nlmsghdr header{message.size(), NLMSG_DONE, 0, 0, 0};
  const cb_id channel{CN_IDX_PROC, CN_VAL_PROC};
  const uint16_t length = sizeof operation;
  std::memcpy(message.data(), &header, sizeof header);
  std::memcpy(&message[NLMSG_HDRLEN + offsetof(cn_msg, id)], &channel, sizeof channel);
  std::memcpy(&message[NLMSG_HDRLEN + offsetof(cn_msg, len)], &length, sizeof length);
  std::memcpy(&message[kPayload], &operation, sizeof operation);
  return Write(fd(), message.data(), message.size()) > 0;
}

std::optional<Exec> ExecFeed::Next() const {
  std::array<char, kPayload + sizeof(proc_event)> message{};
  if (Read(fd(), message.data(), message.size()) <= 0) return std::nullopt;
  proc_event event{};
  std::memcpy(&event, &message[kPayload], sizeof event);
  return Exec{event.event_data.exec.process_tgid,
              Clock::time_point(std::chrono::nanoseconds(event.timestamp_ns))};
}

}  // namespace fangate
