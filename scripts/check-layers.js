// Fails if an import in src/ or an include in native/ points up its list of folders, or if any go
// round. Imports of types count, and so do those that are made on demand.
//
//   node scripts/check-layers.js [PROJECT]
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';

const LAYERS = {
  src: `cli doctor demo daemon guard background detections history report coverage scan
        control quarantine gate policy sys model`.split(/\s+/),
  native: 'binding gate cache scope threads protocol sys'.split(' '),
};
/** The pool reaches a back end through scan/backend.ts alone. */
const BACK_END = 'src/scan/clamd/';

function usedBy(file) {
  const text = readFileSync(file, 'utf8');
  if (!file.endsWith('.ts')) {
    return [...text.matchAll(/^#include "(.+)"/gm)].map(([, name]) => join('native', name));
  }
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => join(dirname(file), fileName.replace(/\.js$/, '.ts')));
}

function rankOf(file) {
  const [top, folder] = file.split('/');
  return LAYERS[top]?.indexOf(folder) ?? -1;
}

function* upwardUses(uses) {
  for (const [file, used] of uses) {
    if (rankOf(file) < 0) yield `${file} is in no folder that scripts/check-layers.js lists`;
    const inPool = file.startsWith('src/scan/') && !file.startsWith(BACK_END);
    for (const other of used) {
      if (rankOf(other) < rankOf(file)) yield `${file} uses ${other}, which lies above it`;
      if (inPool && other.startsWith(BACK_END)) yield `${file} uses ${other}, a back end`;
    }
  }
}

function* cycles(uses, files = uses.keys(), trail = [], seen = new Set()) {
  for (const file of files) {
    if (trail.includes(file))
      yield `a cycle: ${[...trail.slice(trail.indexOf(file)), file].join(' > ')}`;
    if (seen.has(file)) continue;
    seen.add(file);
    yield* cycles(uses, uses.get(file) ?? [], [...trail, file], seen);
  }
}

process.chdir(process.argv[2] ?? '.');
const sources = Object.keys(LAYERS)
  .flatMap((top) => readdirSync(top, { recursive: true }).map((name) => join(top, name)))
  .filter((file) => /\.(ts|h|cc)$/.test(file) && !file.startsWith('native/build/'));
const uses = new Map(sources.sort().map((file) => [file, usedBy(file)]));
for (const fault of [...upwardUses(uses), ...cycles(uses)]) {
  console.error(fault);
  process.exitCode = 1;
}
