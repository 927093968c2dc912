// The example alert rules, under Prometheus's own promtool, and against what the daemon serves.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { REASONS, UNSCANNED_REASONS } from '../../../src/model/decision.js';
import { exposition } from '../../../src/report/exposition.js';
import { PROJECT } from '../../support/project.js';
import { STATUS } from '../../support/status.js';

interface Rule {
  alert: string;
  expr: string;
  annotations: { summary: string };
}
interface Case {
  input_series: { series: string }[];
  alert_rule_test: { alertname: string; exp_alerts: unknown[] }[];
}

const RULES = join(PROJECT, 'config/alerts.yaml');
const HERE = join(PROJECT, 'test/integration/alerts');
const CASES = readdirSync(HERE)
  .filter((name) => name.endsWith('.yaml'))
  .map((name) => join(HERE, name));

const read = (file: string) => parse(readFileSync(file, 'utf8'));
const rules = (read(RULES).groups as { rules: Rule[] }[]).flatMap((group) => group.rules);
const cases = CASES.flatMap((file) => read(file).tests as Case[]);

const found = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, it]) => it);
const labelsIn = (selector: string) => found(selector, /[{,] *(\w+)(?:=|=~|!=|!~)"/g);
const nameOf = (selector: string) => selector.split(/[{ ]/)[0];

/** Each metric's labels as Prometheus stores them, which adds two of them and the metric `up`. */
const scraped = new Map(
  ['up', ...found(await exposition(STATUS), /^(fangate_.*)/gm)].map((sample) => [
    nameOf(sample),
    ['instance', 'job', ...labelsIn(sample)].sort(),
  ]),
);

const REASONS_OF: Record<string, readonly string[]> = {
  fangate_decisions_total: REASONS,
  fangate_background_unscanned_total: UNSCANNED_REASONS,
};

function promtool(...args: string[]): string {
  const env = { PATH: `${process.env['PATH']}:${join(PROJECT, 'out/bin')}` };
  const options = { env, encoding: 'utf8', timeout: 50_000 } as const;
  const { status, stdout, stderr, error } = spawnSync('promtool', args, options);
  expect(error, '"scripts/setup test" fetches promtool').toBeUndefined();
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

test('promtool accepts the rules', () => {
  const output = promtool('check', 'rules', '--lint-fatal', RULES);
  expect(output).toContain(`SUCCESS: ${rules.length} rules found`);
});

test('every case passes', () => {
  expect(promtool('test', 'rules', ...CASES).match(/SUCCESS/g)).toHaveLength(CASES.length);
});

test.each(rules)('$alert has a case in which it fires, and one in which it is quiet', (rule) => {
  const fires = cases
    .flatMap((each) => each.alert_rule_test)
    .filter(({ alertname }) => alertname === rule.alert)
    .map(({ exp_alerts }) => exp_alerts.length > 0);
  expect(new Set(fires)).toEqual(new Set([true, false]));
});

test.each(rules)('$alert uses only metrics, labels and reasons that are served', (rule) => {
  const selectors = found(rule.expr, /\b((?:up|fangate_\w+)\b(?:\{.*?\})?)/g);
  expect(selectors).not.toEqual([]);
  const grouping = found(rule.expr, /\b(?:by|on|without|ignoring) *\((.*?)\)/g);
  const named = [
    ...grouping.flatMap((list) => list.split(/, */)),
    ...found(rule.annotations.summary, /\$labels\.(\w+)/g),
  ];
  const available = selectors.flatMap((selector) => scraped.get(nameOf(selector)) ?? []);
  expect(available).toEqual(expect.arrayContaining(named));
  for (const selector of selectors) {
    const name = nameOf(selector);
    expect([...scraped.keys()]).toContain(name);
    expect(scraped.get(name)).toEqual(expect.arrayContaining(labelsIn(selector)));
    const reasons = found(selector, /reason=~?"(.*?)"/g).flatMap((list) => list.split('|'));
    expect(REASONS_OF[name] ?? []).toEqual(expect.arrayContaining(reasons));
  }
});

test("the cases' series have the labels that real ones have", () => {
  for (const { series } of cases.flatMap((each) => each.input_series))
    expect(labelsIn(series).sort(), series).toEqual(scraped.get(nameOf(series)));
});
