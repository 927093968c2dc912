import { expect, test } from 'vitest';
import { Account } from '../../src/background/sweep/account.js';
import type { Progress } from '../../src/background/sweep/stored.js';
import type { Ending } from '../../src/background/swept-files.js';
import { ROOT, toRaw } from '../../src/model/raw.js';
import { range } from '../support/long-run.js';

const ENDINGS: Ending[] = ['clean', 'clean', 'infected', 'oversize'];

test('whenever a sweep is killed, and in whatever order files end, each is counted once', () => {
  for (const seed of range(200)) {
    let state = seed + 1;
    const roll = (sides: number) => (state = (state * 48271) % (2 ** 31 - 1)) % sides;
    const files = range(60).map((n) => ({ path: toRaw(`/${n}`), ending: ENDINGS[roll(4)]! }));
    const quarantined = new Set<unknown>();
    let [progress, account]: [Progress | undefined, Account] = [undefined, new Account()];

    for (let killed = true; killed; progress = JSON.parse(JSON.stringify(account.progress()))) {
      account = new Account(progress);
      const rest = files.slice(files.findIndex(({ path }) => path === progress?.place?.after) + 1);
      const open: (() => void)[] = [];
      while (!(killed = roll(50) === 0) && rest.length + open.length > 0) {
        const file = roll(3) > 0 ? rest.shift() : undefined;
        if (!file) open.splice(roll(open.length || 1), 1)[0]?.();
        else if (!quarantined.has(file) && !account.isCounted(file.path)) {
          const end = account.begin(file.path);
          open.push(() => {
            end(file.ending);
            if (file.ending === 'infected' && roll(2) === 0) quarantined.add(file);
          });
        }
        if (file && roll(4) === 0) account.reached({ top: ROOT, after: file.path });
      }
    }
    const count = (wanted: Ending) => files.filter(({ ending }) => ending === wanted).length;
    expect(account.totals(), `seed ${seed}`).toMatchObject({
      files: 60,
      infected: count('infected'),
      unscanned_by: { oversize: count('oversize') },
    });
  }
});
