// Starts programs. See threads/child.h.
#include <sys/syscall.h>
#include <unistd.h>

#include "binding/convert.h"
#include "binding/exports.h"
#include "threads/child.h"

namespace fangate {
namespace {

std::string ToWord(const Input& input) {
  std::string word(ToBytes(input));
  if (word.find('\0') != std::string::npos) input.Refuse("cannot hold a NUL");
  return word;
}

Program ToProgram(const Input& input) {
  Fields fields(input);
  Program program{ToList<ToWord>(fields["command"]), ToList<ToWord>(fields["environment"]),
                  std::string(ToBytes(fields["input"])), ToFlag(fields["keepErrors"]),
                  ToOptional<ToFd>(fields["lent"])};
  fields.End();
  if (program.command.empty()) input.Refuse("needs a command");
  return program;
}

struct Pipe {
  Pipe() {
    std::array<int, 2> ends{};
    Check(syscall(SYS_pipe2, ends.data(), O_CLOEXEC), "pipe");
    reader = Fd(ends[0]);
    writer = Fd(ends[1]);
  }

  Fd reader;
  Fd writer;
};

Napi::Value StartProgramCall(Napi::Env env, const Program& program) {
  Pipe output;
  Pipe ending;
  const auto child = std::make_shared<std::optional<Child>>(
      std::in_place, program, output.writer.get(), ending.writer.get());
  Napi::Object result = Napi::Object::New(env);
  Export(result, "end", [child](Napi::Env) { child->reset(); });
  result["output"] = output.reader.Release();
  result["ending"] = ending.reader.Release();
  return result;
}

}  // namespace

void ExportPrograms(Napi::Object exports) {
  Export<ToProgram>(exports, "startProgram", StartProgramCall);
}

}  // namespace fangate
