import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { ENTRY, fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { PROJECT, run } from '../support/project.js';

const read = (name: string) => readFileSync(join(PROJECT, name), 'utf8');
const manifest = (kind: string) =>
  parseAllDocuments(read('deploy/daemonset.yaml'))
    .map((document) => document.toJS())
    .find((each) => each.kind === kind);

/** What bash offers for the last of `words`. */
function complete(...words: string[]): string[] {
  const script = `
    . "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
    _fangate "$1" "\${@: -1}" "\${@: -2:1}"; echo "\${COMPREPLY[@]}"`;
  const completion = join(PROJECT, 'packaging/fangate.bash');
  return run('bash', '-c', script, completion, ENTRY, ...words).match(/\S+/g) ?? [];
}

test('bash completes commands, their own options and the quarantine actions', () => {
  expect(complete('r')).toEqual(['run', 'reload', 'resume']);
  expect(complete('run', '--w')).toEqual(['--watch']);
  expect(complete('status', '--w')).toEqual([]);
  expect(complete('quarantine', 're')).toEqual(['restore']);
  expect(complete('history', '--format', 'e')).toEqual(['ecs']);
});

test('the man page has an entry for every command and option', () => {
  const page = read('packaging/fangate.8').replaceAll('\\-', '-');
  const entries = [...page.matchAll(/^\.TP\n(.*)/gm)].flatMap(([, line]) => line!.split(' '));
  const words = complete('').filter((word) => word !== 'help');
  const commands = words.filter((word) => !word.startsWith('-'));
  const options = commands.flatMap((command) => complete(command, '--'));
  expect(options).toContain('--json');
  expect([...words, ...options].filter((word) => !entries.includes(word))).toEqual([]);
});

test.each([
  ['the compose file', () => read('deploy/policy.yaml')],
  ['the DaemonSet', () => manifest('ConfigMap').data['policy.yaml']],
])('the policy of %s is valid', async (_, policy) => {
  const file = testSandbox().write('policy.yaml', policy(), { mode: 0o644 });
  expect(await fangate('check', '--config', file)).toMatchObject({ code: 0 });
});

test('the compose file and the DaemonSet grant the same capabilities as the unit', () => {
  const unit = [...read('systemd/fangate.service').matchAll(/^CapabilityBoundingSet=(.*)/gm)]
    .flatMap(([, list]) => list!.replaceAll('CAP_', '').split(' '))
    // It is of use only in the host's network namespace, which neither container has.
    .filter((name) => name !== 'NET_ADMIN')
    .sort();
  const [container] = manifest('DaemonSet').spec.template.spec.containers;
  expect(container.securityContext.capabilities.add.sort()).toEqual(unit);
  expect(parse(read('deploy/compose.yaml')).services.fangate.cap_add.sort()).toEqual(unit);
});

test('the unit outweighs other services for CPU, with no quota, and stays in system.slice', () => {
  const unit = read('systemd/fangate.service');
  expect(unit.match(/^(\w*CPU\w+|Slice)=.*/gm)).toEqual(['CPUWeight=1000']);
});

test("the compose file gives the unit's CPU weight, and no limit", () => {
  const service = parse(read('deploy/compose.yaml')).services.fangate;
  // The lower of the conversions that runtimes make for cgroup v2.
  expect(1 + Math.floor(((service.cpu_shares - 2) * 9999) / 262_142)).toBe(1000);
  expect(Object.keys(service).filter((key) => /^(cpu|deploy)/.test(key))).toEqual(['cpu_shares']);
});

test('the DaemonSet asks for a whole core, and sets no limit on CPU', () => {
  const [{ resources }] = manifest('DaemonSet').spec.template.spec.containers;
  expect([resources.requests.cpu, resources.limits?.cpu]).toEqual([1, undefined]);
});
