#!/usr/bin/env node
// File calls that a dead file server holds must not use up Node's four default threads. The size is
// read when the pool starts, and loading an ES module may start it: hence the package.json beside
// this file, which makes it CommonJS.
process.env.UV_THREADPOOL_SIZE ||= '32';

import('../dist/cli/main.js').then(
  ({ main }) => main(),
  (error) => {
    const remedy =
      error.code === 'ERR_MODULE_NOT_FOUND' ? ' (run "npm ci && npm run build" first)' : '';
    console.error(`fangate: ${error.message}${remedy}`);
    process.exitCode = 1;
  },
);
