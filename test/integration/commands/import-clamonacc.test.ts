// What import-clamonacc makes of a clamd.conf and a unit, and what it says where the meaning changes.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { readClamdOptions } from '../../../src/policy/clamd-conf.js';
import { importClamonacc } from '../../../src/policy/clamonacc.js';
import { chooseSources } from '../../../src/policy/clamonacc/sources.js';
import { inspectText } from '../../../src/policy/load.js';
import { fangate } from '../../support/daemon.js';

const DEBIAN_UNIT = '/lib/systemd/system/clamav-clamonacc.service';
const NAME = 'clamav-clamonacc.service';

const directory = mkdtempSync(join(tmpdir(), 'fangate-import-'));
afterAll(() => rmSync(directory, { recursive: true }));
afterEach(() => vi.unstubAllEnvs());

function saved(name: string, content: string) {
  const file = join(directory, name);
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, content);
  return file;
}

const made = (name: string) => dirname(saved(`${name}/file`, ''));
const service = (args: string) => `[Service]\nExecStart=/usr/sbin/clamonacc ${args}\n`;

/** With `args`, there is a unit that passes them. */
async function imported(lines: string, args?: string) {
  const conf = saved('clamd.conf', `OnAccessIncludePath /home\n${lines}\n`);
  const unit = args === undefined ? args : saved('a.service', service(`-c ${conf} ${args}`));
  const choice = unit === undefined ? unit : await chooseSources(conf, unit);
  const { yaml, notes } = await importClamonacc(await readClamdOptions(conf), choice);
  return { ...(await inspectText('p', yaml)).policy, notes: notes.join('\n') };
}

describe('a clamd.conf', () => {
  test('prints a policy that passes check, with every option translated or explained', async () => {
    const conf = saved(
      'full.conf',
      `LocalSocket /a.sock
OnAccessIncludePath /home/
OnAccessIncludePath "/srv/a: #b"
OnAccessPrevention yes
OnAccessExtraScanning yes
OnAccessDisableDDD yes
OnAccessExcludePath /home/build
OnAccessExcludeRootUID yes
OnAccessExcludeUID 33
OnAccessExcludeUname nobody
OnAccessMaxFileSize 10M
OnAccessMaxThreads 4
OnAccessCurlTimeout 2500
OnAccessRetryAttempts 3
OnAccessDenyOnError yes
VirusEvent /opt/alert.sh
`,
    );
    const { code, stdout } = await fangate('import-clamonacc', conf);
    expect(code).toBe(0);
    expect(stdout).toMatch(
      /^# OnAccessDisableDDD has no equivalent[^]*^# OnAccessRetryAttempts has no/m,
    );
    expect(stdout).not.toContain('LEFT OUT');
    const checked = await fangate('check', '--json', '--config', saved('imported.yaml', stdout));
    const fallback = { timeout: 'deny', error: 'deny', overload: 'deny', oversize: 'allow' };
    const settings = { mode: 'enforce', events: ['open', 'exec', 'write'], fallback };
    expect(JSON.parse(checked.stdout).policy).toMatchObject({
      watch: [
        { path: '/home', ...settings },
        { path: '/srv/a: #b', ...settings },
      ],
      exclude: { paths: ['/home/build'], users: [0, 33, 'nobody'] },
      scanner: {
        addresses: [{ path: '/a.sock' }],
        workers: 4,
        timeoutMs: 2500,
        maxFileSizeBytes: 10 * 2 ** 20,
      },
      notify: { command: ['/bin/sh', '-c', '/opt/alert.sh'] },
    });
  });

  test('blocks only where clamonacc could', async () => {
    expect((await imported('')).watch).toMatchObject([{ mode: 'monitor' }]);
    const { watch, notes } = await imported('OnAccessPrevention yes\nOnAccessMountPath /mnt');
    expect(watch).toMatchObject([{ mode: 'enforce' }, { path: '/mnt', mode: 'monitor' }]);
    expect(notes).toContain('never blocks under OnAccessMountPath');
  });

  test('takes a size of 0 for all that clamd reads', async () => {
    const { scanner } = await imported('OnAccessMaxFileSize 0\nMaxFileSize 70M');
    expect(scanner.maxFileSizeBytes).toBe(70 * 2 ** 20);
  });

  test.each([
    ['^/home/.*/\\.cache$', '/home/**/.cache'],
    ['/home/[^/]+/tmp/', '/home/?*/tmp'],
    ['/home/*/tmp', '/home/*/tmp'],
    ['/srv/lost+found', '/srv/lost+found'],
    ['/srv/old (2)', '/srv/old (2)'],
    ['^/home/[^/]+/\\..*', '/home/?*/.*/*'],
    ['^/srv/db/.*', '/srv/db/*/*'],
    ['/srv/.*\\.iso$', '/srv/**.iso/*'],
    ['/srv/db # a comment', '/srv/db'],
    ['node_modules', '**/node_modules'],
  ])('turns the exclusion %s into %s', async (pattern, glob) => {
    expect((await imported(`OnAccessExcludePath ${pattern}`)).exclude.paths).toEqual([glob]);
  });

  test.each([
    'OnAccessExcludePath /home/(a|b)',
    'OnAccessExcludePath /home/\\d',
    'OnAccessExcludeUID 0',
    'OnAccessExcludeUname 1000',
    'OnAccessExcludePath /srv/a/*.iso',
    'OnAccessExcludePath /etc/passwd',
    'OnAccessExcludePath /',
    'OnAccessDenyOnError yes',
    'ExcludePath ^/home/db/',
    'ClamukoScanOnOpen yes',
    'OnAccessIncludePath /srv/\ufffd',
    'OnAccessIncludePath relative',
    'ScanOnAccess yes',
  ])('says that it left out %s', async (line) => {
    const { watch, exclude, notes } = await imported(line);
    expect(notes).toContain(`LEFT OUT: ${line.split(' ')[0]} on line 2`);
    expect([watch.length, exclude.paths, exclude.users]).toEqual([1, [], []]);
  });

  test("hands VirusEvent the signature's name as text, inside any quotes", async () => {
    const { notify } = await imported(`VirusEvent printf '[%s]' %v "it's %v" 'a "%v"'`);
    const name = 'A  $(b) *';
    const env = { CLAM_VIRUSEVENT_VIRUSNAME: name };
    expect(
      execFileSync(notify.command[0]!, notify.command.slice(1), { env, encoding: 'utf8' }),
    ).toBe(`[${name}][it's ${name}][a "${name}"]`);
  });

  test.each([
    ['no file', null, 'no such file or directory'],
    ['nothing to watch', 'OnAccessPrevention yes\n', 'there is nothing to watch'],
    [
      'a bad value',
      'OnAccessIncludePath /a\nOnAccessPrevention on\n',
      ':2:1: clamd does not accept "on"',
    ],
  ])('exits with 2 and prints no policy for %s', async (_, text, cause) => {
    expect(
      await fangate('import-clamonacc', text ? saved('bad.conf', text) : '/no/clamd.conf'),
    ).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(cause) });
  });
});

describe('a change of meaning', () => {
  const BLOCKING = 'OnAccessPrevention yes\n';

  test.each([
    ['OnAccessExcludePath ^/home/a$', /^WEAKER: .* line 2: .* nothing before ClamAV 1\.5/m],
    ['OnAccessExcludePath /home/*/tmp', /^WEAKER: .* line 2: clamonacc takes no globs/m],
    ['OnAccessExcludePath /home/a/', /^WEAKER: .* line 2: .* may have excluded nothing/m],
    ['OnAccessExcludePath /home/a', /^WEAKER: .* made later[^]*^WIDER: From ClamAV 1\.5/m],
    ['OnAccessExcludePath /home/a # b', /^WEAKER: Line 2 .* ClamAV 1\.5 .* takes "\/home\/a"/m],
    ['OnAccessMountPath /mnt/a', /^WEAKER: .* the whole mount that holds "\/mnt\/a"/m],
    [`${BLOCKING}OnAccessMountPath /`, /^WIDER: .* ignores OnAccessIncludePath .* are denied/m],
    ['OnAccessDisableDDD yes', /^WIDER: clamonacc watched no subdirectory/m],
    ['OnAccessDisableDDD yes\nOnAccessExtraScanning yes', /^WIDER: OnAccessExtraScanning did/m],
    ['OnAccessExcludeUname nobo', /^WIDER: .* begins with its value, such as "nobody"/m],
    ['User nobody', /^WEAKER: No open by clamd's User, "nobody"/m],
    [BLOCKING, /^WEAKER: OnAccessCurlTimeout .* can open before its verdict/m],
    [`${BLOCKING}OnAccessDenyOnError yes`, /^WIDER: .* clean file can be denied[^]*^WIDER: overl/m],
    ['AlertEncryptedDoc yes', /^With AlertEncryptedDoc, an encrypted file is a detection/m],
    ['AlertExceedsMax yes\nVirusEvent true', /^WEAKER: .* on_unscannable: notify/m],
    ['VirusEvent true', /^WIDER: It now runs as root/m],
  ])('is announced for %j', async (lines, note) => {
    expect((await imported(lines)).notes).toMatch(note);
    expect((await imported('')).notes).not.toMatch(note);
  });

  test.each([
    ['/', ''],
    ['/tmp', ''],
    ['/var/scratch', 'TemporaryDirectory /var/scratch'],
  ])('%s, which clamonacc skips, is only monitored', async (path, more) => {
    const { watch, notes } = await imported(`${BLOCKING}OnAccessIncludePath ${path}\n${more}`);
    expect(watch).toMatchObject([{ mode: 'enforce' }, { path, mode: 'monitor' }]);
    expect(notes).toMatch(/^WIDER: clamonacc skips .* only monitored/m);
  });

  test('a * in a watch is kept as narrow as a policy can spell it', async () => {
    const lines = `OnAccessIncludePath ${made('a*b')}\nOnAccessIncludePath /srv/**/in`;
    const { watch, notes } = await imported(lines);
    expect(watch.map(({ path }) => path)).toEqual(['/home', `${directory}/a?b`, '/srv/*/in']);
    expect(notes).toMatch(/^WIDER: .* line 2: .*wildcard.*\nWIDER: .* line 3: .*wildcards/m);
  });

  test('an exclusion that OnAccessMountPath made idle is left out', async () => {
    const { exclude, notes } = await imported('OnAccessMountPath /\nOnAccessExcludePath /srv');
    expect(exclude.paths).toEqual([]);
    expect(notes).toContain('LEFT OUT: OnAccessExcludePath on line 3');
  });

  test('a uid of 0 turns the option off if it is first, and is root otherwise', async () => {
    const users = async (...uids: number[]) =>
      (await imported(uids.map((uid) => `OnAccessExcludeUID ${uid}`).join('\n'))).exclude.users;
    expect([await users(0, 5), await users(5, 0)]).toEqual([[], [5, 0]]);
  });

  test('a user that this host lacks stays excluded', async () => {
    const { exclude, notes } = await imported('OnAccessExcludeUname no-such-user');
    expect(exclude.users).toEqual(['no-such-user']);
    expect(notes).toContain('found no user "no-such-user"');
  });

  test('AlertExceedsMax goes on denying only where that denies no more', async () => {
    const lines = `${BLOCKING}AlertExceedsMax yes\n`;
    const limited = await imported(lines);
    expect(limited.watch[0]!.fallback.oversize).toBe('allow');
    expect(limited.notes).toMatch(/^WEAKER: With AlertExceedsMax, .* was denied/m);
    const unlimited = await imported(`${lines}OnAccessMaxFileSize 0\nOnAccessDenyOnError yes`);
    expect(unlimited.watch[0]!.fallback.oversize).toBe('deny');
  });

  test.each([
    ['', ['/home/db', '**.iso'], 'From ExcludePath'],
    ['--fdpass', [], 'does not apply it to a descriptor'],
    ['--stream', [], 'does not apply it to a stream'],
  ])('ExcludePath follows the transport, with %j', async (args, paths, note) => {
    expect(await imported('ExcludePath ^/home/db/\nExcludePath \\.iso$', args)).toMatchObject({
      exclude: { paths },
      notes: expect.stringContaining(note),
    });
  });

  test.each([
    ['sudo -u "$user" DISPLAY=:0 notify-send x', 'changes user with sudo'],
    ['/sbin/runuser -l ann -c x', 'changes user with runuser'],
    ['su - ann -c x', 'changes user with su'],
    ['notify-send x', 'calls notify-send'],
  ])('a VirusEvent that runs %j is pointed to the recipe', async (line, why) => {
    const script = saved('alert.sh', `#!/bin/sh\n${line}\n`);
    for (const command of [`${script} %v`, `/bin/sh ${script}`, line]) {
      const { notes } = await imported(`VirusEvent ${command}`);
      expect(notes).toMatch(RegExp(`^WEAKER: .*${why}.*config/recipes/desktop-notice`, 'm'));
    }
  });

  test('a VirusEvent that keeps its user is not', async () => {
    const script = saved('log.sh', '#!/bin/sh\n# no sudo here\nlogger "result: $su issue" \n');
    const log = saved('events.log', 'sudo was here\n');
    const { notes } = await imported(`VirusEvent ${script} >> ${log}`);
    expect(notes).not.toContain('desktop-notice');
    expect((await imported('VirusEvent /no/such.sh')).notes).toContain('Cannot read "/no/such.sh"');
  });
});

describe("clamonacc's command line", () => {
  test("Debian's unit moves files without prevention, so the policy enforces and says so", async () => {
    const conf = saved('debian.conf', 'OnAccessIncludePath /home\nOnAccessDenyOnError yes\n');
    const { stdout } = await fangate('import-clamonacc', '--json', '--unit', DEBIAN_UNIT, conf);
    const { policy, notes, unit } = JSON.parse(stdout);
    expect([unit, policy.fallback]).toEqual([DEBIAN_UNIT, undefined]);
    expect(policy).toMatchObject({ mode: 'enforce', on_detect: 'quarantine' });
    expect(notes.join('\n')).toMatch(/^WIDER: .*--move[^]*\/root\/quarantine[^]*^LEFT OUT: --log/m);
  });

  test.each([
    ['--remove', 'enforce', 'quarantine', 'From --remove'],
    ['--remove=no --remove', 'monitor', 'deny', 'still open'],
    ['--mov /q --copy=/c', 'enforce', 'quarantine', 'Those in /q stay'],
    ['--remove --copy /c', 'monitor', 'deny', 'WEAKER: --copy'],
    ['-Fvzl/a.log', 'monitor', 'deny', 'reads /a.log'],
    ['--exclude=/a', 'monitor', 'deny', 'LEFT OUT: "--exclude" in the unit'],
    ['-p 3', 'monitor', 'deny', 'WIDER: With --ping'],
    ['-W /no/list', 'monitor', 'deny', 'LEFT OUT: all of --watch-list: cannot read /no/list'],
  ])('%s', async (args, mode, on_detect, note) => {
    expect(await imported('', args)).toMatchObject({
      watch: [{ mode, on_detect }],
      notes: expect.stringContaining(note),
    });
  });

  test('the lists hold exact names of directories', async () => {
    const [tree, part] = [made('tree'), made('tree/c++')];
    const watches = saved('watches', `# mine\n${tree}\n\n/no/such\n/\n`);
    const excluded = saved('excluded', `^/home/a\n/home/*/b\n${tree}/file\n${part}`);
    const { watch, exclude, notes } = await imported(
      'OnAccessPrevention yes',
      `-W ${watches} --exclude-list=${excluded}`,
    );
    expect(watch.slice(1)).toMatchObject([
      { path: tree, mode: 'enforce', optional: false },
      { path: '/no/such', optional: true },
      { path: '/', mode: 'monitor' },
    ]);
    expect(exclude.paths).toEqual([part]);
    expect(notes.match(/(?<=LEFT OUT: --exclude-list on line )\d/g)).toEqual(['1', '2', '3']);
    expect(notes).toMatch(/^WEAKER: --exclude-list on line 4 .* has no line end/m);
  });
});

describe('a unit file', () => {
  const environment = saved(
    'env',
    '# A=/no\nA = "--move=/from \\\nfile"\nB=\'--move /b\'\nC=/c\\ d \n',
  );
  const unitOf = async (text: string) =>
    (await chooseSources('/a.conf', saved('b.service', `[Service]\n${text}\n`))).unit!;

  test.each([
    ['ExecStart=clamonacc \\\n# --move=/no \\\n  --move=/a', '/a'],
    ['ExecStart=clamonacc --move=/no\nExecStart=\nExecStart = clamonacc --move=/a', '/a'],
    ['ExecStart=clamonacc "--move=/a \\"b\\""', '/a "b"'],
    ["ExecStart=clamonacc --move='/a b'\\x20\\303\\251", '/a b é'],
    ['ExecStart=-@/usr/sbin/clamonacc --move=/no --move=%S/100%%$$', '/var/lib/100%$'],
    ['ExecStart=/usr/bin/nice -n 5 /usr/sbin/clamonacc --move=/a', '/a'],
    ['WorkingDirectory=/srv\nExecStart=clamonacc --move=q', '/srv/q'],
    ['ExecStart=clamonacc $UNSET $A\nEnvironment=B=1 "A=-F --move \'/a b\'"', '/a b'],
    ['Environment="A=/a b"\nExecStart=clamonacc --move ${A}', '/a b'],
    ['Environment=A=/no\nEnvironment=\nExecStart=clamonacc --move /a${A}', '/a'],
    ['Environment=A=/no\nExecStart=:clamonacc --move /${A}', '/${A}'],
    [`EnvironmentFile=${environment}\nEnvironment=A=no\nExecStart=clamonacc \${A}`, '/from file'],
    [`EnvironmentFile=-/no\nEnvironmentFile=${directory}/en?\nExecStart=clamonacc $B`, '/b'],
    [`EnvironmentFile=${environment}\nExecStart=clamonacc --move \${C}`, '/c d'],
    ['Environment=A=/a\nExecStart=/bin/sh -c "sleep 5; exec clamonacc --move $A >/x 2>&1"', '/a'],
    ['ExecStart=clamonacc --move=/a\n[Install]\nExecStart=', '/a'],
  ])('%j moves to %s', async (text, move) => {
    expect((await unitOf(text)).paths.move).toBe(move);
  });

  test.each([
    ['ExecStart=clamonacc "--move=/a', 'b.service:2: a quote is not closed'],
    ['ExecStart=clamonacc --move', 'b.service:2: --move has no value'],
    ['ExecStart=clamonacc --move=/%m', 'cannot tell what %m stands for'],
    ['ExecStart=/bin/sh -c "clamonacc $(cat /a)"', 'only a shell can tell'],
    ['EnvironmentFile=/no/file\nExecStart=clamonacc', 'cannot read /no/file'],
    ['ExecStart=/opt/start.sh', 'has no ExecStart that runs clamonacc itself'],
  ])('%j is refused', async (text, cause) => {
    await expect(unitOf(text)).rejects.toThrow(cause);
  });

  test('that is not there ends the command with 2', async () => {
    expect(await fangate('import-clamonacc', '--unit', '/no/a.service')).toEqual({
      code: 2,
      stdout: '',
      stderr: expect.stringContaining('cannot read /no/a.service: no such file'),
    });
  });
});

describe('the installed unit', () => {
  const conf = saved('installed.conf', 'OnAccessIncludePath /srv\n');
  const moving = (to: string) => `[Service]\nExecStart=\n${service(`-c ${conf} --move=${to}`)}`;

  /** A search path of etc and lib. A content that starts with -> makes a link. */
  function install(files: Record<string, string>) {
    const root = mkdtempSync(join(directory, 'units-'));
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(join(root, name)), { recursive: true });
      if (content.startsWith('->')) symlinkSync(content.slice(2), join(root, name));
      else writeFileSync(join(root, name), content);
    }
    vi.stubEnv('SYSTEMD_UNIT_PATH', `${root}/etc:${root}/lib`);
    return root;
  }

  test.each<[string, Record<string, string>]>([
    ['etc hides lib', { [`etc/${NAME}`]: moving('/yes') }],
    [
      'drop-ins apply in the order of their names',
      {
        [`etc/${NAME}.d/1.conf`]: moving('/no'),
        [`lib/${NAME}.d/2.conf`]: moving('/yes'),
        [`etc/${NAME}.d/3.conf.old`]: moving('/no'),
      },
    ],
    [
      'a drop-in hides one of the same name',
      { [`etc/${NAME}.d/1.conf`]: moving('/yes'), [`lib/${NAME}.d/1.conf`]: moving('/no') },
    ],
    ['a prefix has drop-ins', { 'etc/clamav-.service.d/1.conf': moving('/yes') }],
    [
      'an alias has drop-ins',
      { 'lib/clamonacc.service': `->${NAME}`, 'etc/clamonacc.service.d/1.conf': moving('/yes') },
    ],
    [
      'the enabled one of two counts',
      {
        'etc/clamonacc.service': moving('/yes'),
        'etc/multi-user.target.wants/clamonacc.service': '->../clamonacc.service',
      },
    ],
    [
      'a masked one does not',
      { [`etc/${NAME}`]: '->/dev/null', 'etc/clamonacc.service': moving('/yes') },
    ],
  ])('%s', async (_, files) => {
    install({ [`lib/${NAME}`]: moving('/no'), ...files });
    expect((await chooseSources(conf, undefined)).unit?.paths.move).toBe('/yes');
  });

  test('names the clamd.conf, and the output names it and its drop-ins', async () => {
    const root = install({ [`lib/${NAME}`]: service(''), [`etc/${NAME}.d/1.conf`]: moving('/q') });
    const { stdout } = await fangate('import-clamonacc');
    expect(stdout.replaceAll('\n#', '')).toContain(
      `read from the unit ${root}/lib/${NAME}, with ${root}/etc/${NAME}.d/1.conf. That unit is not enabled.`,
    );
    expect(stdout).toMatch(/^on_detect: quarantine$[^]*path: \/srv$/m);
  });

  test('is not mixed with another clamd.conf, unless it is named too', async () => {
    install({ [`lib/${NAME}`]: moving('/q') });
    const other = saved('other.conf', 'OnAccessIncludePath /home\n');
    const { policy, notes, unit } = JSON.parse(
      (await fangate('import-clamonacc', '--json', other)).stdout,
    );
    expect([unit, policy.mode, policy.on_detect]).toEqual([null, 'monitor', undefined]);
    expect(notes.slice(0, 2)).toEqual([
      expect.stringMatching(/^No unit was read/),
      expect.stringContaining(`is not used: it runs clamonacc with ${conf}, not with ${other}`),
    ]);
    expect(await chooseSources(other, NAME)).toMatchObject({
      confFile: other,
      unit: { paths: { move: '/q' } },
      remarks: [expect.stringContaining('Both are used')],
    });
  });

  test('is left out, with the cause, if it cannot be understood', async () => {
    install({ [`lib/${NAME}`]: service('"') });
    expect(await chooseSources(conf, undefined)).toMatchObject({
      unit: null,
      remarks: [expect.stringMatching(/^LEFT OUT: the unit .* a quote is not closed/)],
    });
  });
});
