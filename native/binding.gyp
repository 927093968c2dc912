{
  'variables': {
    # SANITIZE=address,undefined or SANITIZE=thread builds for the sanitizer runs.
    'sanitize': '<!(echo "$SANITIZE")',
    # scripts/build-native copies test/native/ here for a test build, and for no other.
    'testing': '<!(test ! -d testing || echo yes)',
  },
  'targets': [{
    'target_name': 'fangate',
    # scripts/build-native writes these.
    'sources': ['<!@(ls build/units/*.cc)'],
    'include_dirs': ['<!(node -p "path.resolve(require(\'node-addon-api\').include_dir)")'],
    'defines': ['NAPI_VERSION=8', 'NAPI_CPP_EXCEPTIONS', 'NODE_ADDON_API_CPP_EXCEPTIONS_ALL'],
    'cflags!': ['-O3', '-fno-exceptions'],
    'cflags_cc!': ['-fno-exceptions', '-std=gnu++17'],
    # Not -I, under which sys/file.h would hide the system's header. make runs in build/.
    'cflags_cc': ['-iquote', '..', '-std=gnu++20', '-O2', '-Wall', '-Wextra', '-fvisibility=hidden'],
    'conditions': [
      ['testing!=""', {'defines': ['FANGATE_TEST_BUILD']}],
      ['sanitize!=""', {
        'cflags_cc': ['-O1', '-g1', '-fsanitize=<(sanitize)', '-fno-sanitize-recover=all'],
        # Node has uninstrumented copies of some templates, such as shared_ptr's. Keep to our own.
        'ldflags': ['-fsanitize=<(sanitize)', '-Wl,-Bsymbolic-functions'],
      }],
    ],
  }],
}
