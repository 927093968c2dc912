#include "sys/sockets.h"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <system_error>

namespace fangate {
namespace {

class Address {
 public:
  explicit Address(const std::string& path) : size_(offsetof(sockaddr_un, sun_path) + path.size()) {
    if (path.size() >= sizeof address_.sun_path) {
      throw std::system_error(ENAMETOOLONG, std::generic_category(), "socket path");
    }
    address_.sun_family = AF_UNIX;
    path.copy(address_.sun_path, path.size());
    if (path.starts_with('@')) address_.sun_path[0] = '\0';
  }
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&address_); }
  socklen_t size() const { return size_; }

 private:
  sockaddr_un address_{};
  socklen_t size_;
};

Fd NewSocket(int type) {
  return Fd(Check(syscall(SYS_socket, AF_UNIX, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), "socket"));
}

}  // namespace

Peer PeerOf(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  Check(syscall(SYS_getsockopt, socket, SOL_SOCKET, SO_PEERCRED, &peer, &size), "getsockopt");
  return {peer.pid, peer.uid};
}

std::pair<Fd, Fd> MakeChannel() {
  std::array<int, 2> ends{};
  Check(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends.data()),
        "socketpair");
  return {Fd(ends[0]), Fd(ends[1])};
}

Fd ConnectUnix(const std::string& path) {
  const Address address(path);
  Fd socket = NewSocket(SOCK_STREAM);
  const int on = 1;
  Check(setsockopt(socket.get(), SOL_SOCKET, SO_PASSCRED, &on, sizeof on), "setsockopt");
  Check(syscall(SYS_connect, socket.get(), address.get(), address.size()), "connect");
  return socket;
}

ssize_t Send(int socket, std::string_view data, int attached) {
  iovec part{const_cast<char*>(data.data()), data.size()};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr message{};
  message.msg_iov = &part;
  message.msg_iovlen = 1;
  if (attached >= 0) {
    message.msg_control = control.data();
    message.msg_controllen = control.size();
    auto* header = reinterpret_cast<cmsghdr*>(control.data());
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    header->cmsg_len = CMSG_LEN(sizeof(int));
    std::memcpy(CMSG_DATA(header), &attached, sizeof(int));
  }
  const ssize_t sent = syscall(SYS_sendmsg, socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
  const bool full = errno == EAGAIN || errno == ENOBUFS || errno == ENOMEM;
  return sent < 0 && full ? -1 : Check(sent, "sendmsg");
}

std::optional<Received> Receive(int socket, std::span<char> buffer) {
  iovec part{buffer.data(), buffer.size()};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int)) + CMSG_SPACE(sizeof(ucred))> control{};
  msghdr message{};
  message.msg_iov = &part;
  message.msg_iovlen = 1;
  message.msg_control = control.data();
  message.msg_controllen = control.size();
  const ssize_t size = syscall(SYS_recvmsg, socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (size < 0 && errno == EAGAIN) return std::nullopt;

  Received received;
  received.size = Check(size, "recvmsg");
  for (cmsghdr* header = CMSG_FIRSTHDR(&message); header; header = CMSG_NXTHDR(&message, header)) {
    if (header->cmsg_type == SCM_CREDENTIALS) {
      std::memcpy(&received.sender, CMSG_DATA(header) + offsetof(ucred, pid), sizeof(pid_t));
    } else if (header->cmsg_type == SCM_RIGHTS) {
      // A peer may attach several. Each but the last is closed as the next takes its place.
      for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= header->cmsg_len; at += sizeof(int)) {
        int number = -1;
        std::memcpy(&number, CMSG_DATA(header) + at, sizeof number);
        received.fd = Fd(number);
      }
    }
  }
  return received;
}

bool SendDatagram(const std::string& path, std::string_view data) {
  const Address address(path);
  const Fd socket = NewSocket(SOCK_DGRAM);
  const long sent = syscall(SYS_sendto, socket.get(), data.data(), data.size(), MSG_NOSIGNAL,
                            address.get(), address.size());
  if (sent < 0 && errno == EAGAIN) return false;
  Check(sent, "sendto");
  return true;
}

}  // namespace fangate
