import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  IDLE_NOTICE,
  isComplete,
  MAX_REPLY_BYTES,
  parseReply,
} from '../../src/scan/clamd/reply.js';

const SEEDED = { seed: 20, numRuns: 2000 };

const byte = fc.integer({ min: 0, max: 255 }).map((code) => String.fromCharCode(code));
const id = fc.oneof(fc.integer({ min: 1, max: 12 }), fc.constant('stream' as const));
const name = fc.stringMatching(/^[A-Za-z][\w.{}:-]{0,60}$/);
const prefixOf = (asked: number | 'stream') =>
  asked === 'stream' ? 'stream: ' : `${asked}: fd[9]: `;
const valid = fc
  .tuple(
    id,
    fc.oneof(
      fc.constant('OK'),
      name.map((text) => `${text} FOUND`),
    ),
  )
  .map(([asked, words]) => ({ asked, text: `${prefixOf(asked)}${words}\0` }));

test('whatever is inserted in, removed from or changed in a reply, only the exact words are clean', () => {
  const piece = fc.oneof(byte, fc.constantFrom('', 'OK', ' FOUND', ' ERROR', '1: ', '\n', '\0'));
  const edits = fc.array(fc.tuple(fc.nat(20), fc.nat(2), piece), { maxLength: 3 });
  const property = fc.property(valid, edits, ({ asked, text }, changes) => {
    for (const [at, cut, added] of changes) text = text.slice(0, at) + added + text.slice(at + cut);
    const exact = text.replace(/\[\d+\]/, '[9]') === `${prefixOf(asked)}OK\0`;
    expect(parseReply(text, asked).kind === 'clean').toBe(exact);
  });
  fc.assert(property, SEEDED);
});

test('a detection gives its signature', () => {
  const property = fc.property(id, name, (asked, signature) => {
    const reply = parseReply(`${prefixOf(asked)}${signature} FOUND\0`, asked);
    expect(reply).toEqual({ kind: 'infected', signature });
  });
  fc.assert(property, SEEDED);
});

test('no part of a reply is complete, or a verdict', () => {
  const property = fc.property(valid, fc.nat(), ({ asked, text }, cut) => {
    const part = text.slice(0, 1 + (cut % (text.length - 1)));
    expect([isComplete(part), parseReply(part, asked).kind]).toEqual([false, 'error']);
  });
  fc.assert(property, SEEDED);
});

test('a reply to another request, or with anything after it, is an error', () => {
  const property = fc.property(valid, id, byte, ({ asked, text }, other, extra) => {
    expect(parseReply(text + extra, asked).kind).toBe('error');
    if (other !== asked) expect(parseReply(text, other).kind).toBe('error');
  });
  fc.assert(property, SEEDED);
});

test('no bytes make the parser throw or put a control character in a log', () => {
  const frame = fc.constantFrom(['', ''], ['stream: ', ' FOUND\0'], ['', ' ERROR\0']);
  const property = fc.property(frame, fc.string({ unit: byte }), ([before, after], text) => {
    const reply = parseReply(before + text + after, 'stream');
    expect(Object.values(reply).join()).not.toMatch(/\p{Cc}/u);
  });
  fc.assert(property, SEEDED);
});

test.each([
  ['1: fd[9]: Heuristics.Limits.Exceeded.MaxFiles FOUND\0', 'oversize'],
  ['1: fd[9]: Heuristics.Encrypted.Zip FOUND\0', 'infected'],
  ['1: fd[9]: OK FOUND\0', 'infected'],
  ['1: fd[9]:  FOUND\0', 'error'],
  ['1: fd[9]: Exceeded time limit ERROR\0', 'oversize'],
  ['INSTREAM size limit exceeded. ERROR\0', 'oversize'],
  ['1: fd[9]: Not a regular file ERROR\0', 'refused'],
  ['1: No file descriptor received. ERROR\x001: Error processing command. ERROR\0', 'refused'],
  ['COMMAND UNAVAILABLE\0', 'refused'],
  [IDLE_NOTICE, 'closed'],
  ['', 'closed'],
])('%j is %s', (text, kind) => {
  expect(parseReply(text, 1).kind).toBe(kind);
});

test('an endless reply is cut off, and quoted briefly', () => {
  const text = `stream: ${'x'.repeat(MAX_REPLY_BYTES)}`;
  expect(isComplete(text)).toBe(true);
  expect(parseReply(`${text} FOUND\0`, 'stream')).toEqual({
    kind: 'error',
    detail: expect.stringMatching(/^clamd sent an oversized reply: .{102}$/),
  });
});
