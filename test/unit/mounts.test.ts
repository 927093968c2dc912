import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MountTree, parseMountinfo } from '../../src/coverage/mountinfo.js';
import { makePlan } from '../../src/coverage/plan.js';

const SEEDED = { seed: 3, numRuns: 1000 };

const escape = (field: string) =>
  field.replace(/[ \t\n\\]/g, (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`);

function treeOf(...rows: string[]) {
  const lines = rows.map((row) => {
    const [id, parent, point, type, options = 'rw'] = row.split(' ');
    return `${id} ${parent} 0:${id} / ${point} rw - ${type} source ${options}`;
  });
  return new MountTree(parseMountinfo(lines.join('\n')));
}

function planned(tree: MountTree, watches: Record<string, string[]>, excluded: string[] = []) {
  const placed = Object.entries(watches).map(([path, events]) => ({
    path,
    problem: null,
    watch: { path, events },
  }));
  const { targets } = makePlan(placed, tree, excluded);
  return Object.fromEntries(
    [...targets.values()].map(({ through, watches }) => [
      through.id,
      watches.flatMap(({ events }) => events),
    ]),
  );
}

test('any mount that the kernel can print is read back as it was', () => {
  const byte = fc.oneof(
    fc.constantFrom(' ', '\\', '\n', '-', '0'),
    fc.integer({ min: 1, max: 255 }).map((code) => String.fromCharCode(code)),
  );
  const path = fc.string({ unit: byte }).map((name) => `/${name}`);
  const mount = fc.record({
    id: fc.nat(),
    parent: fc.nat(),
    device: fc.tuple(fc.nat(4095), fc.nat(2 ** 20 - 1)).map((parts) => parts.join(':')),
    root: path,
    point: path,
    propagation: fc.subarray(['shared:1', 'master:22', 'unbindable']),
    type: fc.constantFrom('ext4', 'fuse.my fs', '-'),
    superOptions: fc.subarray(['ro', 'allow_other', 'user_id=0'], { minLength: 1 }),
  });
  fc.assert(
    fc.property(
      fc.array(mount, { maxLength: 4 }),
      fc.constantFrom('', '-', 'a b'),
      (mounts, source) => {
        const lines = mounts.map((m) =>
          [
            m.id,
            m.parent,
            m.device,
            escape(m.root),
            escape(m.point),
            'rw',
            ...m.propagation,
            '-',
            escape(m.type),
            escape(source),
            m.superOptions.join(),
          ].join(' '),
        );
        expect(parseMountinfo(lines.join('\n'))).toEqual(mounts);
      },
    ),
    SEEDED,
  );
});

test('a garbled line hides no other mount', () => {
  fc.assert(
    fc.property(fc.string({ unit: 'binary' }), (noise) => {
      const mounts = parseMountinfo(`${noise}\n1 0 8:1 / / rw - ext4 /dev/sda1 rw\n`);
      expect(mounts.at(-1)).toMatchObject({ id: 1, point: '/' });
    }),
    SEEDED,
  );
});

test('a path leads to the mount on top, not to one that it hides', () => {
  const tree = treeOf(
    '1 0 / ext4',
    '2 1 /a/b tmpfs',
    '3 1 /a tmpfs',
    '4 3 /a xfs',
    '5 1 /ab tmpfs',
  );
  const ids = ['/', '/a', '/a/b/c', '/ab', '/abc'].map((path) => tree.mountAt(path)?.id);
  expect(ids).toEqual([1, 4, 4, 5, 1]);
});

test('each filesystem is planned for all the watches on it', () => {
  const tree = treeOf('1 0 / ext4', '2 1 /srv/a xfs', '3 1 /srvx xfs');
  expect(planned(tree, { '/srv': ['open'], '/srv/a/up': ['write'] })).toEqual({
    1: ['open'],
    2: ['open', 'write'],
  });
});

test('pseudo, excluded, hidden and private FUSE filesystems are not marked', () => {
  const tree = treeOf(
    '1 0 / ext4',
    '2 1 /proc proc',
    '3 1 /n nfs4',
    '4 1 /h/x tmpfs',
    '5 1 /h xfs',
    '6 1 /f fuse.sshfs user_id=1000',
    '7 1 /g fuse.sshfs user_id=1000,allow_other',
  );
  expect(Object.keys(planned(tree, { '/': ['open'] }, ['nfs4']))).toEqual(['1', '5', '7']);
});

test('a missing watch marks nothing, not even the filesystem above it', () => {
  const missing = { path: '/later', problem: 'does not exist', watch: { events: ['open'] } };
  expect(makePlan([missing], treeOf('1 0 / ext4'), []).targets.size).toBe(0);
});
