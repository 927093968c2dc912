// The two sides of the protocol agree. The test build of the addon gives one of each message and
// every word, and the compiler holds them to TypeScript's types. Rules go the other way.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { beforeAll, describe, expect, test } from 'vitest';
import { gateCalls } from '../../src/gate/native.js';
import { SHIPPED_ADDON, TEST_ADDON } from '../support/addons.js';
import { PROJECT } from '../support/project.js';
import { sampleRules } from '../support/rules.js';

const load = createRequire(import.meta.url);
const rules = await sampleRules();
// It is never told to mark anything.
const gate = gateCalls().startGate(rules);

function nativeSide() {
  const { words, messages, predictions, counters } = load(TEST_ADDON).contract();
  const parsed = (texts: string[]) => texts.map((text) => JSON.parse(text));
  return {
    words: { ...words, Export: Object.keys(load(SHIPPED_ADDON)), Command: Object.keys(gate) },
    messages: Object.fromEntries(parsed(messages).map((message) => [message.type, message])),
    predictions: parsed(predictions),
    counters: JSON.parse(counters),
  };
}
type Side = ReturnType<typeof nativeSide>;

/** A module that compiles only if every value has exactly the type that TypeScript expects. */
function asTypeScript({ words, messages, predictions, counters }: Side): string {
  const asKeys = (names: string[]) => Object.fromEntries(names.map((name) => [name, 0]));
  const spelt = Object.entries<string[]>(words).map(([kind, names]) => [kind, asKeys(names)]);
  return `
    import type * as P from './gate/protocol.js';
    import type * as D from './model/decision.js';
    import type { Raw } from './model/raw.js';
    import type { SystemCalls } from './sys/addon.js';
    import type { OpenFeedCalls } from './sys/open-feed.js';
    import type { ProgramCalls } from './sys/program.js';

    type Wire<T> = T extends Raw ? string : T extends object ? { [K in keyof T]: Wire<T[K]> } : T;
    type Messages = { [Type in P.Message['type']]: Wire<Extract<P.Message, { type: Type }>> };
    interface Words {
      Access: D.Access; Reason: D.Reason; FallbackReason: D.FallbackReason; Priority: D.Priority;
      ReportKind: D.ReportKind; ChangeKind: D.ChangeKind; FlushCause: D.FlushCause;
      OnUnscannable: P.Treatment['onUnscannable'];
      Failure: D.Failure; LaneKind: P.LaneKind; TreeInterest: P.TreeInterest;
 LaneRole: P.LaneRole; Cause: D.Cause; Extent: D.Wanted['extent'];
      Export: keyof SystemCalls | keyof ProgramCalls | keyof OpenFeedCalls | keyof P.GateCalls; Command: keyof P.NativeGate;
    }

    export const words: { [Kind in keyof Words]: Record<Words[Kind], 0> } = ${JSON.stringify(Object.fromEntries(spelt))};
    export const messages: Messages = ${JSON.stringify(messages)};
    export const predictions: P.Prediction[] = ${JSON.stringify(predictions)};
    export const counters: P.NativeCounters = ${JSON.stringify(counters)};`;
}

/** What the compiler says of each module, as if it lay in src/. */
function compile(modules: string[]): string[] {
  const names = modules.map((_, at) => join(PROJECT, `src/contract-${at}.ts`));
  const { config } = ts.readConfigFile(join(PROJECT, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, PROJECT);
  const host = ts.createCompilerHost(options);
  host.readFile = (name) => modules[names.indexOf(name)] ?? ts.sys.readFile(name);
  const program = ts.createProgram(names, options, host);
  return names.map((name) => {
    const file = program.getSourceFile(name)!;
    const faults = [
      ...program.getSyntacticDiagnostics(file),
      ...program.getSemanticDiagnostics(file),
    ];
    return faults
      .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' '))
      .join('\n');
  });
}

describe('what the addon says', () => {
  const DISAGREEMENTS: [what: string, change: (side: Side) => unknown, named: string][] = [
    ['a new message', (side) => (side.messages['news'] = { type: 'news' }), 'news'],
    ['a lost message', (side) => delete side.messages['not_cached'], 'not_cached'],
    ['a new field', (side) => (side.messages['scan'].extra = 1), 'extra'],
    ['a lost field', (side) => delete side.messages['decision'].opener.cgroup, 'cgroup'],
    ['a field of another type', (side) => (side.messages['marked'].fsid = 1), 'number'],
    ['a new reason', (side) => side.words.Reason.push('guessed'), 'guessed'],
    ['a lost reason', (side) => side.words.Reason.pop(), 'not_regular'],
    ['a lost counter', (side) => delete side.counters.lost_events, 'lost_events'],
  ];
  let faults: string[];
  beforeAll(() => {
    const changed = DISAGREEMENTS.map(([, change]) => {
      const side = nativeSide();
      change(side);
      return side;
    });
    faults = compile([nativeSide(), ...changed].map(asTypeScript));
  });

  test('has the types that TypeScript gives it, and nothing is left out on either side', () => {
    expect(faults[0]).toBe('');
  });

  test.for(DISAGREEMENTS.map(([what, , named], at) => ({ what, named, at })))(
    'would not with $what',
    ({ named, at }) => expect(faults[at + 1]).toContain(named),
  );
});

describe('the rules that TypeScript compiles', () => {
  /** Each object inside `value`, with the name that an error gives it. */
  function objectsIn(value: unknown, name = ''): [string, Record<string, unknown>][] {
    if (Array.isArray(value)) return value.flatMap((item, at) => objectsIn(item, `${name}[${at}]`));
    if (typeof value !== 'object' || value === null) return [];
    const inside = Object.entries(value).flatMap(([key, each]) =>
      objectsIn(each, `${name}.${key}`),
    );
    return [[name, value as Record<string, unknown>], ...inside];
  }
  const objects = objectsIn(rules);

  test('are accepted, and hold every kind of object', () => {
    gate.configure(rules);
    expect(objects.map(([name]) => name)).toEqual(
      expect.arrayContaining(['.watches[0].treatment', '.filesystems[0].mounts[0]', '.noScanner']),
    );
  });

  test('are read in full: any field that is missing or of another type is named', () => {
    for (const [name, object] of objects) {
      for (const [key, value] of Object.entries(object)) {
        delete object[key];
        expect(() => gate.configure(rules)).toThrow(`${name}.${key} is missing`);
        object[key] = typeof value === 'string' ? 1 : 'text';
        expect(() => gate.configure(rules)).toThrow(`${name}.${key} must be`);
        object[key] = value;
      }
    }
  });

  test('have no field that the addon does not know', () => {
    for (const [name, object] of objects) {
      object['extra'] = true;
      expect(() => gate.configure(rules)).toThrow(`${name}.extra is not known`);
      delete object['extra'];
    }
  });
});
