// The released policy keys, and the policies that were shipped. data/policies/ has frozen copies.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseDocument } from 'yaml';
import { fangate } from '../../support/daemon.js';
import { suiteSandbox } from '../../support/fixtures.js';
import { PROJECT } from '../../support/project.js';
import { dataFile, recording } from './recording.js';
import { shapeOf } from './shape.js';
import { exits, jsonOf } from './support.js';

const { released, expectNames, expectValues } = recording('policies');
const box = suiteSandbox();
const read = (...names) => readFileSync(join(...names), 'utf8');

const PACKAGED = [
  'config/policy.yaml',
  'config/examples/container-host.yaml',
  'config/examples/home-directories.yaml',
  'config/examples/monitor-first.yaml',
  'config/examples/upload-server.yaml',
];
const SHIPPED = [...PACKAGED, 'deploy/policy.yaml'];
const EVERY_KEY = read(dataFile('policies/every-key.yaml'));

/** What a policy comes to after `changes`, which are pairs of a key's path and a value. */
async function load(text, changes) {
  const document = parseDocument(text);
  for (const [path, value] of changes) document.setIn(path, value);
  const file = box.write('policy.yaml', String(document));
  return (await jsonOf(0, fangate('check', '--json', '-c', file))).policy;
}

/** Each key path of a JSON schema, spelt as `shapeOf` does, and each choice as `PATH=VALUE`. */
function keysOf({ properties = {}, items, enum: choices = [] }, path = '') {
  return [
    ...choices.map((choice) => `${path}=${choice}`),
    ...(items ? keysOf(items, `${path}[]`) : []),
    ...Object.entries(properties).flatMap(([key, schema]) => [
      `${path}.${key}`,
      ...keysOf(schema, `${path}.${key}`),
    ]),
  ];
}

const schemaKeys = () => keysOf(JSON.parse(read(PROJECT, 'config/policy.schema.json')));

test.each(SHIPPED)('%s as released loads to the same values', async (name) => {
  const frozen = read(dataFile(`policies/${name.replaceAll('/', '-')}`));
  // This machine's clamd.conf would otherwise supply the address and the limits.
  expectValues(name, await load(frozen, [[['scanner', 'clamd_conf'], null]]));
});

test.each(SHIPPED)('%s is still there, and valid', async (name) => {
  await exits(0, fangate('check', '-c', join(PROJECT, name)));
});

test('the package still holds the policies and the schema', () => {
  const { files } = JSON.parse(read(PROJECT, 'package.json'));
  const under = (name) => (entry) => `${name}/`.startsWith(`${entry.replace(/^!|\/$/g, '')}/`);
  for (const name of [...PACKAGED, 'config/policy.schema.json']) {
    expect(files.findLast(under(name)) ?? '!', name).not.toMatch(/^!/);
  }
});

test('the schema still has every key and choice', () => {
  expectNames('keys and choices', schemaKeys());
});

test('a policy with every key loads to the same values', async () => {
  const keys = released('keys and choices').filter((key) => !key.includes('='));
  expect(Object.keys(shapeOf(parse(EVERY_KEY)))).toEqual(expect.arrayContaining(keys));
  const conf = box.write('clamd.conf', 'User root\nMaxThreads 5\nAlertExceedsMax yes\n');
  const policy = await load(EVERY_KEY, [[['scanner', 'clamd_conf'], conf]]);
  expect(policy.scanner.clamd.file).toBe(conf);
  delete policy.scanner.clamd.file;
  expectValues('every key', policy);
});

test('every choice is still accepted', async () => {
  const choices = new Map();
  for (const [key, choice] of released('keys and choices').map((each) => each.split('='))) {
    if (choice) choices.set(key, [...(choices.get(key) ?? []), choice]);
  }
  const pathOf = (key) => key.match(/\w+|\[\]/g).map((step) => (step === '[]' ? 0 : step));
  // Round N gives every key its Nth choice.
  const rounds = Math.max(...[...choices.values()].map(({ length }) => length));
  for (let round = 0; round < rounds; round++) {
    const changes = [...choices].map(([key, all]) => [pathOf(key), all[round % all.length]]);
    const { log } = await load(EVERY_KEY, changes);
    expect(log.level).toBe(choices.get('.log.level')[round]);
  }
});
