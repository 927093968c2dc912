// Turns the users whose opens clamonacc passed over into exclude.users.
import { readFile } from 'node:fs/promises';
import type { ClamdOptions } from '../clamd-conf.js';
import { quote } from '../suggest.js';
import { lookUpUsers, passwdEntries } from '../users.js';
import { BadValue, readUser } from '../values.js';
import { type Draft, entriesOf } from './draft.js';

const KEY = 'exclude';

function uidsOf(conf: ClamdOptions, draft: Draft): Promise<number[]> {
  const entries = entriesOf(conf, 'OnAccessExcludeUID');
  return draft.each(KEY, entries, ({ value, source }) => {
    const uid = readUser(value);
    if (typeof uid === 'string') throw new BadValue(`${quote(value)} is not a uid`);
    if (/^0+$/.test(entries[0]?.value ?? '')) {
      throw new BadValue(
        `a first value of 0 turns this option off in clamonacc; add ${uid} to exclude.users if you mean it`,
      );
    }
    if (uid === 0)
      draft.note(KEY, `${source}: after another uid, 0 does exclude root in clamonacc.`);
    return uid;
  });
}

export async function importExcludedUsers(conf: ClamdOptions, draft: Draft): Promise<void> {
  const uids = [
    ...(conf.flag('OnAccessExcludeRootUID') ? [0] : []),
    ...(await uidsOf(conf, draft)),
  ];
  const entries = entriesOf(conf, 'OnAccessExcludeUname');
  const clamd = conf.text('User');
  const known = await lookUpUsers([
    ...entries.map(({ value }) => value),
    ...(clamd ? [clamd] : []),
  ]);
  const local = passwdEntries(await readFile('/etc/passwd', 'utf8').catch(() => ''));
  const names = await draft.each(KEY, entries, ({ value, source }) => {
    const name = readUser(value);
    if (typeof name === 'number')
      throw new BadValue(`${quote(value)} is a uid, and clamonacc took it for a name`);
    if (typeof known.get(name) !== 'number') {
      draft.note(
        KEY,
        `${source}: found no user ${quote(name)} on this machine. It is excluded on a host that has one.`,
      );
    }
    return name;
  });
  if (names.length > 0) {
    const longer = local
      .map(([name]) => name)
      .filter((name) => !names.includes(name) && names.some((each) => name.startsWith(each)));
    draft.wider(
      KEY,
      `OnAccessExcludeUname also excluded every name that begins with its value${longer.length > 0 ? `, such as ${longer.map(quote).join(', ')}` : ''}. Here a name must match in full.`,
    );
  }

  const excluded = [...uids, ...names.map((name) => known.get(name))];
  if (
    clamd &&
    known.get(clamd) !== 0 &&
    !names.includes(clamd) &&
    !excluded.includes(known.get(clamd))
  ) {
    draft.weaker(
      KEY,
      `No open by clamd's User, ${quote(clamd)}, is scanned, whatever the program.`,
    );
  }
  if (uids.length + names.length === 0) return;
  draft.set('exclude.users', [...new Set([...uids, ...names])]);
  draft.note(
    KEY,
    'fangate exempts clamd by itself. Remove any user who is listed only to keep clamd from scanning its own opens, root above all.',
  );
}
