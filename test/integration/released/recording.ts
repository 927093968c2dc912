// Compares what the program gives now with what data/ holds from commit 9674cb7, the first release.
// Additions pass. A failure means that users would break: mend the program, not the data.
//
// To pin more, run the new test against a release's build with RECORD_RELEASED=1, then format
// data/. That writes the names that are missing, and never changes one that is there.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { breaches, shapeOf } from './shape.js';

export const dataFile = (name) => fileURLToPath(new URL(`data/${name}`, import.meta.url));

export function recording(topic) {
  const file = dataFile(`${topic}.json`);
  const released = (name, present) => {
    const all = existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {};
    if (name in all) return all[name];
    if (!process.env['RECORD_RELEASED']) throw new Error(`${file} has nothing on "${name}".`);
    writeFileSync(file, `${JSON.stringify({ ...all, [name]: present }, null, 2)}\n`);
    return present;
  };
  return {
    released,
    /** Every released key is there, with its type. */
    expectShape(name, value) {
      const present = shapeOf(value);
      expect(breaches(released(name, present), present), name).toEqual([]);
    },
    /** Every released key is there, with its value. */
    expectValues(name, value) {
      expect(value, name).toMatchObject(released(name, value));
    },
    /** Every released name is there. */
    expectNames(name, names) {
      const gone = released(name, [...new Set(names)].sort()).filter((one) => !names.includes(one));
      expect(gone, `${name} that are gone`).toEqual([]);
    },
  };
}
