// Keeps the shipped policies, the JSON Schema and the manual in step with the schema.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { z } from 'zod';
import { inspectText, loadPolicy } from '../../src/policy/load.js';
import { policyJsonSchema } from '../../src/policy/schema.js';
import { PROJECT } from '../support/project.js';

const read = (name: string) => readFileSync(join(PROJECT, name), 'utf8');
const example = (name: string) => loadPolicy(join(PROJECT, 'config/examples', `${name}.yaml`));
const answers = (fallback: object) => [...new Set(Object.values(fallback))];

describe('the shipped policies', () => {
  test('the default can deny, delay and move nothing', async () => {
    const { watch } = await loadPolicy(join(PROJECT, 'config/policy.yaml'));
    expect(watch.map(({ mode }) => mode)).toEqual(Array(4).fill('monitor'));
  });

  test("the default's commented keys are valid, and show the defaults", async () => {
    const text = read('config/policy.yaml');
    const uncommented = text.replace(/^# ( *\w+:( |$))/gm, '$1');
    expect(Object.keys(parse(uncommented))).toContain('fallback');
    expect((await inspectText('p', uncommented)).policy).toEqual(
      (await inspectText('p', text)).policy,
    );
  });

  test('the upload server fails closed, and finds files that nobody opens', async () => {
    const { watch } = await example('upload-server');
    expect(watch).toMatchObject([
      { mode: 'enforce', on_detect: 'quarantine', events: ['open', 'exec', 'write'] },
    ]);
    expect(answers(watch[0]!.fallback)).toEqual(['deny']);
  });

  test.each([
    ['home-directories', '/home'],
    ['container-host', '/run/containerd'],
  ])('%s denies, but fails open and moves nothing', async (name, path) => {
    const { watch } = await example(name);
    expect(watch.map((each) => each.path)).toContain(path);
    for (const { mode, on_detect, fallback } of watch) {
      expect([mode, on_detect, ...answers(fallback)]).toEqual(['enforce', 'deny', 'allow', null]);
    }
  });

  test('each rechecks in the background, unless it fails closed', async () => {
    const examples = readdirSync(join(PROJECT, 'config/examples'));
    const files = [
      'config/policy.yaml',
      'deploy/policy.yaml',
      ...examples.map((name) => `config/examples/${name}`),
    ];
    const configMap = parseAllDocuments(read('deploy/daemonset.yaml')).find(
      (each) => each.get('kind') === 'ConfigMap',
    );
    for (const text of [...files.map(read), configMap!.toJS().data['policy.yaml']]) {
      for (const { recheck, fallback } of (await inspectText('p', text)).policy.watch) {
        expect(recheck, text).toBe(answers(fallback).includes('deny') ? 'wait' : 'background');
      }
    }
  });

  test('the rollout starts by monitoring everything', async () => {
    expect((await example('monitor-first')).watch).toMatchObject([
      { path: '/', mode: 'monitor' },
      { mode: 'monitor' },
    ]);
  });
});

describe('the JSON Schema', () => {
  // To write it again: npx vitest run --update test/unit/policy-files.test.ts
  test('is the one that the source generates', async () => {
    await expect(`${JSON.stringify(policyJsonSchema(), null, 2)}\n`).toMatchFileSnapshot(
      '../../config/policy.schema.json',
    );
  });

  test('accepts every shipped policy, and refuses common slips', () => {
    const schema = z.fromJSONSchema(JSON.parse(read('config/policy.schema.json')));
    const examples = readdirSync(join(PROJECT, 'config/examples')).map(
      (name) => `examples/${name}`,
    );
    for (const name of ['policy.yaml', ...examples]) {
      expect(schema.safeParse(parse(read(`config/${name}`))).error, name).toBeUndefined();
    }
    const valid = parse(read('config/policy.yaml'));
    for (const slip of [
      { mdoe: 'monitor' },
      { mode: 'x' },
      { watch: [{ path: 'a' }] },
      { scanner: { timeout: 5 } },
    ]) {
      expect(schema.safeParse({ ...valid, ...slip }).success, stringify(slip)).toBe(false);
    }
  });
});

describe('the manual', () => {
  const page = read('docs/policy.md');
  type Node = {
    properties?: Record<string, Node>;
    items?: Node;
    default?: unknown;
    enum?: string[];
  };

  function keysOf(node: Node, name = ''): [string, Node][] {
    if (node.items?.properties) return keysOf(node.items, `${name}[]`);
    if (!node.properties) return [[name.slice(1), node]];
    return Object.entries(node.properties).flatMap(([key, child]) =>
      keysOf(child, `${name}.${key}`),
    );
  }

  test('lists every key and no other, with its default and its choices', () => {
    const table = page.split(/^## /m).find((section) => section.startsWith('Keys'))!;
    const rows = [...table.matchAll(/^\| `(.+?)` +\| (.+?) +\| (.*)\|$/gm)];
    const keys = keysOf(policyJsonSchema() as Node);
    expect(rows.map(([, key]) => key)).toEqual(keys.map(([key]) => key));
    for (const [at, [key, node]] of keys.entries()) {
      const [, , byDefault = '', meaning] = rows[at]!;
      expect(byDefault.startsWith('`') ? parse(byDefault.slice(1, -1)) : undefined, key).toEqual(
        node.default,
      );
      for (const choice of node.enum ?? node.items?.enum ?? [])
        expect(meaning, key).toContain(`\`${choice}\``);
    }
  });

  test('shows a valid policy, and faults as they are printed', async () => {
    const block = (language: string) => page.split(`\`\`\`${language}\n`)[1]!.split('\n```')[0]!;
    expect((await inspectText('p', block('yaml'))).policy.watch).toHaveLength(2);
    const faulty = 'version: 1\nmdoe: monitor\nwatch:\n  - path: srv\nscanner:\n  timeout: 5\n';
    await expect(inspectText('policy.yaml', faulty)).rejects.toThrow(block('text'));
  });
});
