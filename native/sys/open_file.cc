#include "sys/open_file.h"

#include "sys/file.h"

namespace fangate {

OpenFile::~OpenFile() {
  if (sink_ && (when_ == When::kAlways || CachedStateOf(get()).links == 0)) {
    sink_->Drop(Fd(Release()));
  }
}

}  // namespace fangate
