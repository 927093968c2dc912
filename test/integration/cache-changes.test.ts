// The very next open sees every change to a file whose verdict is cached, whatever the kernel lacks.
import { readFileSync, statSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox } from '../support/fixtures.js';
import { Opener, OTHER_USER, USER } from '../support/opener.js';
import { clean, protect, missesDuring, suiteClamd, untilCached } from '../support/protect.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const FEATURES = [
  'evictable_marks',
  'directory_events',
  'leases',
  'open_flags',
  'fine_timestamps',
  'process_info',
  'directory_marks',
  'open_errors',
  'exec_events',
];
const clamd = suiteClamd();
const box = suiteSandbox();

interface Scene {
  /** The user's own, clean, and opened often enough to be cached. */
  file: string;
  /** A free name on the same filesystem, outside the watch. */
  outside: string;
  user: Opener;
  /** Opens the file from another process, which must succeed. */
  reopen(): Promise<unknown>;
}

async function map(writer: Opener, file: string) {
  await writer.must('hold', file);
  await writer.must('map');
  await writer.must('close');
}

async function writeThroughMapping(writer: Opener, file: string) {
  await map(writer, file);
  await writer.must('poke', eicar());
  await writer.must('unmap');
}

/** Each leaves the file infected. */
const CHANGES: Record<string, (scene: Scene) => Promise<unknown>> = {
  'a write of the same size': ({ user, file }) => user.must('overwrite', file, eicar()),
  'an append': ({ user, file }) => user.must('append', file, eicar()),
  'a mapping that is gone': ({ user, file }) => writeThroughMapping(user, file),
  'a mapping that is still there': async ({ user, file }) => {
    await map(user, file);
    await user.must('poke', eicar());
  },
  'a second write through a mapping, which moves no timestamp': async ({ user, file, reopen }) => {
    await map(user, file);
    await user.must('poke', clean());
    await reopen();
    await user.must('poke', eicar());
  },
  'a second write through a mapping that is then gone': async ({ user, file, reopen }) => {
    await map(user, file);
    await user.must('poke', clean());
    await reopen();
    await user.must('poke', eicar());
    await user.must('unmap');
  },
  'a writer that stays open': async ({ user, file, reopen }) => {
    await user.must('hold-write', file);
    await reopen();
    await user.must('write-held', eicar());
  },
  'a write with the timestamps restored': async ({ user, file }) => {
    const { mtimeNs } = statSync(file, { bigint: true });
    await user.must('overwrite', file, eicar());
    await user.must('set-times', file, mtimeNs);
  },
  'a mapping of a hard link outside the watch': async ({ user, file, outside, reopen }) => {
    await user.must('link', file, outside);
    await reopen();
    await writeThroughMapping(user, outside);
  },
  'a rename over it': async ({ user, file, outside }) => {
    await user.must('write', outside, eicar());
    await user.must('open', outside);
    await user.must('rename', outside, file);
  },
  'a move out of the watch, a change, and a move back': async ({ user, file, outside }) => {
    await user.must('rename', file, outside);
    await writeThroughMapping(user, outside);
    await user.must('rename', outside, file);
  },
  'a mapping by a process that is never scanned for': async ({ user, file, reopen }) => {
    await user.must('chmod', file, 0o666);
    await reopen();
    const excluded = Opener.start(box, { uid: OTHER_USER });
    await writeThroughMapping(excluded, file);
    await excluded.stop();
  },
};

beforeAll(() => FILESYSTEMS.forEach((type) => box.mount(type, type)));

describe.each(['nothing', ...FEATURES, FEATURES.join()])('with %s turned off', (features) => {
  const off = features === 'nothing' ? [] : features.split(',');
  let daemon: Daemon;
  let reader: Opener;
  let made = 0;

  beforeAll(async () => {
    const watch = FILESYSTEMS.map((type) => ({ path: box.mkdir(`${type}/watched`) }));
    const options = { env: { FANGATE_DISABLE: off.join() } };
    daemon = await protect(box, clamd, { watch, exclude: { users: [OTHER_USER] } }, options);
    reader = Opener.start(box, { uid: USER });
  });
  afterAll(() => daemon?.stop());

  async function cachedFile(type: string, content: string | Buffer = clean(), uid = USER) {
    const name = `${features}-${made++}`;
    const file = box.write(`${type}/watched/${name}`, content, { uid });
    if (uid !== 0 && off.includes('leases')) await reader.open(file);
    else await untilCached(daemon, reader, file);
    return { file, outside: `${box.mkdir(`${type}/outside`)}/${name}` };
  }

  test('status shows which features are off', async () => {
    const { features: shown } = await daemon.status();
    expect(shown).toMatchObject(Object.fromEntries(off.map((name) => [name, false])));
    expect(Object.keys(shown).sort()).toEqual([...FEATURES].sort());
  });

  // The other two behave as ext4 does in all that a feature bears on.
  describe.each(off.length ? ['tmpfs', 'ext4'] : FILESYSTEMS)('on %s an open sees', (type) => {
    test.each(Object.keys(CHANGES))('%s', async (change) => {
      const paths = await cachedFile(type);
      const reopen = () => reader.crowd('open', [paths.file], 1, 2).then(expectAllOpened);
      await reopen();
      const user = Opener.start(box, { uid: USER });
      await CHANGES[change]!({ ...paths, user, reopen });
      expect(await reader.open(paths.file)).toBe('EPERM');
      await user.stop();
      expect(await reader.open(paths.file)).toBe('EPERM');
    });

    test('a truncation, in either direction', async () => {
      // This sample is known by the hash of the whole file.
      const sample = readFileSync('/usr/share/clamav-testfiles/clam.exe');
      const { file } = await cachedFile(type, Buffer.concat([sample, Buffer.from('tail')]));
      expect(await reader.open(file)).toBe('ok');
      await reader.must('truncate', file, sample.length);
      expect(await reader.open(file)).toBe('EPERM');
      await reader.must('truncate', file, sample.length - 1);
      await reader.must('truncate', file, sample.length + 1);
      expect(await reader.open(file)).toBe('ok');
    });

    test("root's write to a file that only root can write", async () => {
      const { file } = await cachedFile(type, clean(), 0);
      const root = Opener.start(box);
      await root.must('overwrite', file, eicar());
      await root.stop();
      expect(await reader.open(file)).toBe('EPERM');
    });
  });

  test('a new file with the inode number of a cached one is scanned', async () => {
    // ext4 hands a freed number out again, once nothing holds the old inode.
    for (let round = 0; ; round++) {
      expect(round, 'rounds without a reused number').toBeLessThan(50);
      const { file } = await cachedFile('ext4');
      const { ino, mtimeNs } = statSync(file, { bigint: true });
      await reader.must('unlink', file);
      await reader.must('write', file, eicar());
      await reader.must('set-times', file, mtimeNs);
      expect(await reader.open(file)).toBe('EPERM');
      if (statSync(file, { bigint: true }).ino === ino) break;
    }
  });

  if (off.includes('leases')) {
    test('a file that a user can write is hashed at every open', async () => {
      const { file } = await cachedFile('ext4');
      expect(await missesDuring(daemon, () => reader.crowd('open', [file], 1, 3))).toBe(3);
    });
  }

  if (off.includes('evictable_marks') || off.includes('directory_events')) {
    test('no file is left to the kernel', async () => {
      await cachedFile('ext4', clean(), 0);
      expect((await daemon.status()).counters.ignored_files).toBe(0);
    });
  }

  if (off.includes('open_flags')) {
    test('a write-only open of an infected file is denied like any other', async () => {
      const { file } = await cachedFile('ext4', eicar());
      expect((await reader.try('open-write', file)).result).toBe('EPERM');
    });
  }
});

function expectAllOpened(attempts: { result: string }[]) {
  expect(attempts.filter(({ result }) => result !== 'ok')).toEqual([]);
}
