// Starts the gate, and carries TypeScript's commands to its threads.
#include "binding/exports.h"
#include "binding/gate_inputs.h"
#include "binding/in_thread_pool.h"
#include "gate/gate.h"
#include "scope/path_glob.h"
#include "sys/survey.h"

namespace fangate {
namespace {

// Adds a method (lane, ...) that has the lane call `kCommand` with the other arguments.
template <auto kCommand, auto... kConverters>
void ExportCommand(Napi::Object methods, const char* name, Gate* gate) {
  Export<ToInt, kConverters...>(methods, name, [gate](Napi::Env, int id, auto... arguments) {
    gate->ToLane(id, [=](Lane& lane) { (lane.*kCommand)(arguments...); });
  });
}

Napi::Value StartGate(Napi::Env env, const SharedRules& rules) {
  // Never destroyed: a lane that hangs on a file server may use it until the process ends.
  Gate* gate = new Gate(rules);
  Napi::Object methods = Napi::Object::New(env);
  methods["channel"] = gate->channels().reports;
  methods["scanChannel"] = gate->channels().scans;
  Export(methods, "listMounted",
         [gate](Napi::Env env) { return FromRaw(env, gate->unmount_tracker().ListMarks()); });
  Export(methods, "counters",
         [gate](Napi::Env env) { return FromRaw(env, Encode(gate->counters())); });
  Export<ToRules>(methods, "configure",
                  [gate](Napi::Env, const SharedRules& next) { gate->Configure(next); });
  Export<ToInt, ToEnum<LaneKind>, ToEnum<LaneRole>>(
      methods, "openLane", [gate](Napi::Env, auto... arguments) { gate->OpenLane(arguments...); });
  Export<ToInt>(methods, "closeLane", [gate](Napi::Env, int id) { gate->CloseLane(id); });
  Export<ToInt, ToFd, ToCount, ToEnum<TreeInterest>>(
      methods, "markTree", [gate](Napi::Env, auto... arguments) {
        gate->ToTreeWatcher([=](TreeWatcher& watcher) { watcher.Mark(arguments...); });
      });
  Export<ToInt, ToInt, ToFd>(methods, "park", [gate](Napi::Env, int id, auto... arguments) {
    gate->ToGate(id, [=](GateLane& lane) { lane.Park(arguments...); });
  });
  Export<ToInt, ToInt>(methods, "checkDrained", [gate](Napi::Env, int id, int request) {
    gate->ToGate(id, [=](GateLane& lane) { lane.CheckDrained(request); });
  });
  Export<ToInt, ToEnum<LaneKind>, ToFd>(
      methods, "openParking",
      [gate](Napi::Env, auto... arguments) { gate->OpenParking(arguments...); });
  Export<ToInt, ToInt>(methods, "letGo",
                       [gate](Napi::Env, auto... arguments) { gate->LetGo(arguments...); });
  Export<ToInt>(methods, "drainTree", [gate](Napi::Env, int request) {
    gate->ToTreeWatcher([=](TreeWatcher& watcher) { watcher.Drain(request); });
  });
  Export<ToFlag>(methods, "setWalksOwed", [gate](Napi::Env, bool owed) {
    gate->ToTreeWatcher([=](TreeWatcher& watcher) { watcher.SetWalksOwed(owed); });
  });

  ExportCommand<&Lane::Resolve, ToCount, ToResolution, ToCount>(methods, "resolve", gate);
  ExportCommand<&Lane::Confirm, ToInt, ToCount>(methods, "confirm", gate);
  ExportCommand<&Lane::TakeHot, ToInt>(methods, "takeHot", gate);
  ExportCommand<&Lane::Mark, ToInt, ToFd, ToCount, ToSet<Access>>(methods, "mark", gate);
  ExportCommand<&Lane::Forget, ToInt, ToOptional<ToDevice>, ToEnum<FlushCause>>(methods, "forget",
                                                                                gate);
  ExportCommand<&Lane::Inspect, ToInt, ToInt, ToFd, ToFlag, ToList<ToUse>>(methods, "inspect",
                                                                           gate);
  ExportCommand<&Lane::Sift, ToInt, ToList<ToListedFile>>(methods, "sift", gate);
  ExportCommand<&Lane::Drain, ToInt>(methods, "drain", gate);
  ExportCommand<&Lane::Recall, ToInt, ToFd>(methods, "recall", gate);
  ExportCommand<&Lane::OfferDirectoryOf, ToInt, ToFd, ToInt>(methods, "offerDirectoryOf", gate);
  ExportCommand<&Lane::ListMarks, ToInt>(methods, "listMarks", gate);
  ExportCommand<&Lane::Ping, ToInt>(methods, "ping", gate);
  ExportCommand<&Lane::Settle, ToInt>(methods, "settle", gate);
  ExportCommand<&Lane::Stop, ToInt>(methods, "stop", gate);
  return methods;
}

Napi::Value OpenByHandleCall(Napi::Env env, std::vector<Mount> mounts, std::string handle,
                             std::string path) {
  Filesystem filesystem;
  filesystem.mounts = std::move(mounts);
  return InThreadPool(
      env,
      [filesystem = std::move(filesystem), handle = Handle(std::move(handle)),
       path = std::move(path)] {
        return static_cast<int>(
            Check(OpenAsNamed(filesystem, handle, path).Release(), "open_by_handle_at"));
      },
      Napi::Value::From<int>);
}

Napi::Value FromSurvey(Napi::Env env, const Survey& survey) {
  Napi::Array files = Napi::Array::New(env);
  for (const auto& [name, state, handle] : survey.files) {
    Napi::Object file = Napi::Object::New(env);
    file["name"] = FromRaw(env, name);
    file["handle"] = FromRaw(env, handle.bytes());
    file["inode"] = std::to_string(state.id.inode);
    file["changedMs"] = static_cast<double>(state.stamp.changed_ns) / 1e6;
    file["modifiedMs"] = static_cast<double>(state.stamp.modified_ns) / 1e6;
    file["empty"] = state.known && state.stamp.size == 0;
    file["state"] = FromRaw(env, ListedState{state.id, state.stamp}.Pack());
    files[files.Length()] = file;
  }
  Napi::Object result = Napi::Object::New(env);
  result["files"] = files;
  result["directories"] = FromRawList(env, survey.directories);
  result["ended"] = survey.ended;
  result["next"] = Napi::BigInt::New(env, survey.next);
  return result;
}

}  // namespace

void ExportGate(Napi::Object exports) {
  Export<ToRules>(exports, "startGate", StartGate);
  Export<ToDecisionRules, ToSupposedOpen>(
      exports, "predict", [](Napi::Env env, const Rules& rules, const SupposedOpen& open) {
        return FromRaw(env, Encode(Predict(rules, open)));
      });
  Export<ToList<ToMount>, ToRaw, ToRaw>(exports, "openByHandle", OpenByHandleCall);
  Export<ToFd, ToBig, ToCount, ToCount, ToFlag>(
      exports, "surveyDirectory", [](Napi::Env env, auto... arguments) {
        return InThreadPool(
            env, [=] { return SurveyDirectory(arguments...); }, FromSurvey);
      });
  Export<ToList<ToListedFile>>(exports, "withoutWriters",
                               [](Napi::Env env, const std::vector<ListedFile>& files) {
                                 return InThreadPool(
                                     env, [=] { return WithoutWriters(files); }, FromRaw);
                               });
  Export<ToBytes, ToBytes>(exports, "matchGlob",
                           [](Napi::Env env, std::string_view pattern, std::string_view path) {
                             return Napi::Boolean::New(env, MatchGlob(pattern, path));
                           });
}

}  // namespace fangate
