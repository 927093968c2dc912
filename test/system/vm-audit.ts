// What an administrator does from week to week, and what an auditor then finds in the history.
// These are chapters of the story in vm.test.ts.
import { createHash } from 'node:crypto';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { SIGNATURE } from './vm-image.js';
import {
  as,
  DROP_INS,
  expectDenied,
  journal,
  plant,
  protecting,
  reloadWith,
  STAMP,
  SWEEP,
  TIMER,
  unit,
  vm,
  write,
} from './vm-steps.js';

const SHOP = '/srv/shop';
const DORMANT = `${SHOP}/dormant`;
const INVOICE = `${SHOP}/invoice`;
/** Other bytes than EICAR's own, which later chapters need to be denied. */
const INVOICE_TEXT = `An invoice that quotes ${eicar().toString()}`;
const METRICS_PORT = 9781;

type Entry = Record<string, unknown> & { event: string; time: number };

/** What the daemon said before the shutdown, for the history to be held against. */
const before = { strictPolicy: '', mendedPolicy: '', sweptAt: 0 };

const sha256 = (content: string | Buffer) => createHash('sha256').update(content).digest('hex');

async function history(options = ''): Promise<Entry[]> {
  // The serial port would take minutes for the detections of the other chapters.
  const wanted = `awk '!/"event":"detection"/ || index($0, "${SHOP}/")'`;
  const lines = await vm.sh(`set -o pipefail; fangate history --json ${options} | ${wanted}`);
  return lines.split('\n').map((line) => JSON.parse(line) as Entry);
}

async function metrics(): Promise<string[]> {
  const page = await vm.sh(`
    exec 4<>/dev/tcp/127.0.0.1/${METRICS_PORT}
    printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' >&4; timeout 60 cat <&4`);
  return page.split('\n');
}

/** Takes effect at the daemon's next start. */
export const serveMetrics = () =>
  write(`${DROP_INS}/10-metrics.yaml`, `metrics: { listen: '127.0.0.1:${METRICS_PORT}' }\n`);

/** Needs serveMetrics, and leaves a policy of its own in force. */
export function weeklyTests(): void {
  beforeAll(async () => {
    await vm.sh(`mkdir ${SHOP}; echo one >${SHOP}/a; echo two >${SHOP}/b`);
    await plant(DORMANT);
    const scanner = { timeout: '45s' };
    await reloadWith({ version: 1, watch: [{ path: SHOP }], on_detect: 'quarantine', scanner });
    before.strictPolicy = (await protecting()).policy_sha256;
  });

  afterAll(() => vm.sh(`rm -f ${DROP_INS}/*`));

  test('the timer makes up for a sweep that it missed, which finds a file that nobody opened', async () => {
    expect(await metrics()).toContain('fangate_last_sweep_timestamp_seconds 0');
    const { detections } = (await protecting()).counters;
    await vm.sh(`
      [ -e ${DORMANT} ]
      mkdir /run/systemd/system/${TIMER}.d
      printf '[Timer]\\nRandomizedDelaySec=0\\n' >/run/systemd/system/${TIMER}.d/now.conf
      touch -d '8 days ago' ${STAMP}
      systemctl daemon-reload; systemctl start ${TIMER}`);
    await vm.eventually(`journalctl -q UNIT=${SWEEP} JOB_TYPE=start | grep -E 'Finished|Failed'`);
    await vm.sh(`systemctl stop ${TIMER}`);
    expect(await journal({ UNIT: SWEEP, JOB_RESULT: 'done' })).toHaveLength(1);
    expect(await unit('ActiveState', SWEEP)).toBe('inactive');

    const [started] = await journal({ FANGATE_EVENT: 'sweep_started' });
    expect(started.FANGATE_BY_UNIT).toBe(SWEEP);
    const [found] = await journal({ FANGATE_EVENT: 'detection', FANGATE_PATH: DORMANT });
    expect(found.FANGATE_SIGNATURE).toBe(SIGNATURE);
    await journal({ FANGATE_EVENT: 'sweep_finished', FANGATE_FILES: '3', FANGATE_INFECTED: '1' });
    await vm.eventually(`[ ! -e ${DORMANT} ]`);

    const { sweep } = await protecting();
    expect(sweep.last).toMatchObject({ state: 'finished', files: 3, infected: 1, unscanned: 0 });
    before.sweptAt = sweep.last_full_timestamp;
    expect(before.sweptAt).toBeCloseTo(Date.parse(sweep.last!.finished_at!) / 1000, -1);
    expect(await metrics()).toEqual(
      expect.arrayContaining([
        `fangate_last_sweep_timestamp_seconds ${before.sweptAt}`,
        'fangate_last_sweep_infected_files 1',
        `fangate_detections_total ${detections + 1}`,
        'fangate_sweep_running 0',
        `fangate_policy_info{sha256="${before.strictPolicy}"} 1`,
      ]),
    );
  });

  test('a false positive is denied, allowed by the hash in the history, and restored', async () => {
    await write(INVOICE, INVOICE_TEXT);
    await expectDenied(INVOICE);
    await journal({ FANGATE_EVENT: 'quarantined', FANGATE_PATH: INVOICE });
    await vm.sh(`[ ! -e ${INVOICE} ]`);

    const entries = await history(`--path ${INVOICE}`);
    const detection = entries.find(({ event }) => event === 'detection');
    expect(detection).toMatchObject({ decision: 'deny', sha256: sha256(INVOICE_TEXT) });
    const id = entries.find(({ event }) => event === 'quarantined')?.['quarantine_id'] as string;

    const allow = { sha256: [detection?.['sha256']] };
    await write(`${DROP_INS}/50-invoice.yaml`, JSON.stringify({ allow }));
    await vm.sh('systemctl reload fangate');
    before.mendedPolicy = (await protecting()).policy_sha256;
    expect(before.mendedPolicy).not.toBe(before.strictPolicy);

    const said = await vm.sh(`fangate quarantine restore ${id}`);
    expect(said).toContain(`Restored ${INVOICE}`);
    expect(said).toContain('allowed by allow.sha256');
    expect(said).not.toContain('detected again');
    expect(await vm.sh(as('alice', `cat ${INVOICE}`))).toBe(INVOICE_TEXT);
  });

  test('selftest passes, and leaves no file and no quarantine entry', async () => {
    const traces = `ls -AR ${SHOP} /var/lib/fangate/quarantine`;
    const earlier = await vm.sh(traces);
    expect(JSON.parse(await vm.sh('fangate selftest --json'))).toMatchObject({
      ok: true,
      watches: [{ watch: SHOP, result: 'passed' }],
    });
    expect(await vm.sh(traces)).toBe(earlier);
  });
}

export function historyAfterTheBoot(): void {
  test('the history and the last sweep have outlasted the boot', async () => {
    expect((await protecting()).sweep.last_full_timestamp).toBe(before.sweptAt);

    const entries = await history();
    const strict = { policy_sha256: before.strictPolicy };
    const asker = { by_user: 'root', by_exe: '/usr/lib/fangate/node' };
    const story = [
      { event: 'sweep_started', by_unit: SWEEP, ...strict },
      { event: 'detection', path: DORMANT, signature: SIGNATURE, sha256: sha256(eicar()) },
      { event: 'sweep_finished', files: 3, infected: 1, ...strict },
      { event: 'detection', path: INVOICE, decision: 'deny', user: 'alice' },
      {
        event: 'reloaded',
        changed: ['allow.sha256'],
        policy_sha256: before.mendedPolicy,
        ...asker,
      },
      { event: 'quarantine_restored', path: INVOICE, ...asker },
    ];
    const told = entries.filter((entry) =>
      story.some((step) => expect.objectContaining(step).asymmetricMatch(entry)),
    );
    expect(told).toMatchObject(story);

    const bootedAt = 1000 * Number(await vm.sh("sed -n 's/^btime //p' /proc/stat"));
    const lives = entries.filter(({ event }) => event === 'started' || event === 'stopped');
    const at = lives.findIndex(({ time }) => time > bootedAt);
    const [logged] = await journal({ FANGATE_EVENT: 'started' });
    const policy_sha256 = logged.FANGATE_POLICY_SHA256;
    expect(policy_sha256).toMatch(/^[0-9a-f]{64}$/);
    expect(lives.slice(at - 1, at + 1)).toMatchObject([
      { event: 'stopped', policy_sha256 },
      { event: 'started', policy_sha256 },
    ]);
  });
}
