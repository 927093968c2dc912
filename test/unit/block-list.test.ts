import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdtempSync, rmSync, symlinkSync, truncateSync, utimesSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { BlockList } from '../../src/policy/block-list.js';

vi.mock('node:fs/promises', { spy: true });

const directory = mkdtempSync(join(tmpdir(), 'fangate-block-list-'));
afterAll(() => rmSync(directory, { recursive: true }));

const LIST = join(directory, 'list');
const sum = (text: string, algorithm = 'sha256') =>
  createHash(algorithm).update(text).digest('hex');
const [A, B, NAME] = [sum('a'), sum('b'), sum('a name')];
const MD5 = sum('a', 'md5');
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

/** The faults come without the list's path. */
async function load(content: string | Buffer) {
  writeFileSync(LIST, content);
  const { list, faults } = await BlockList.load({ sha256: [], lists: [LIST] });
  return { list, faults: faults.map((fault) => fault.replace(`${LIST}:`, '')) };
}

async function expectOnlyAAndB(content: string | Buffer) {
  const { list, faults } = await load(content);
  expect(faults).toEqual([]);
  expect([list.size, list.has(A), list.has(B)]).toEqual([2, true, true]);
}

describe('a list is read', () => {
  test.each(
    Object.entries({
      'with no final newline': `${A}\n${B}`,
      'with CRLF, in upper case': `${A.toUpperCase()}\r\n${B}\r\n`,
      'with CR alone': `${A}\r${B}\r`,
      'with repeats': `${A}\n${A.toUpperCase()}\n${B}\n${A}`,
      'when joined from lists with a BOM and a header': `\ufeffsha256\n${A}\n\ufeffsha256\n${B}\n`,
      'as UTF-16LE': utf16(`\ufeff${A}\r\n${B}\r\n`),
      'as UTF-16BE with no BOM': utf16(`${A}\n${B}`).swap16(),
      'with comments': `# ${NAME}\n\n ; ${NAME}\n${A}\n// ${NAME}\n \t\n${B}\n`,
      'with trailing comments': `${A} # was ${NAME}\n${B}//, ${NAME}`,
      'with notes after the hashes': `${A} dropper\n${B} ; see ${NAME}`,
      'with indents and pasted spaces': `\t${A}\xa0\n\u200b${B}\u200b \n`,
      'with a title': `Incident 2026-03-14: bad files\n${A}\n${B}`,
      'with quotes': `"${A}",\n'${B}'`,
      'with prefixes': `sha256:${A}\nSHA-256: ${B}`,
      'with names that are not UTF-8': Buffer.from(`${A}  caf\xe9\n${B} *\xff\xe2`, 'latin1'),
      "in OpenSSL's form": `SHA2-256(${NAME})= ${A}\nSHA256(b)= ${B}`,
      "as Get-FileHash's table": `\nAlgorithm  Hash  Path\n---------  ----  ----\nSHA256     ${A}   C:\\a\nSHA256     ${B}   ${NAME}\n`,
      "as Get-FileHash's CSV": `#TYPE FileHash\n"Algorithm","Hash","Path"\n"SHA256","${A}","a"\n"SHA256","${B}","${NAME}"`,
      'as CSV with no header': `${A},${A}\n"b, ""c""", "${B}",${MD5}`,
      'as CSV with a title and other sums': `Export\n,,\nname,md5,SHA-256\n${NAME},${MD5},${A}\n"b,c",,${B}`,
      'as CSV whose first column is a name with a space': `name,sha256\n${NAME} (1),${A}\nb,${B}`,
      'as TSV with a note that holds commas': `note\tsha256_hash\na, b\t${A}\n\t${B}`,
      'with semicolons and an empty first column': `name;sha256\n;${A}\n; a comment\nb;${B}`,
      "as CSV with sha256sum's output appended": `name,sha256\na,${A}\n${B}  b,${NAME}`,
    }),
  )('%s', (_, content) => expectOnlyAAndB(content));

  test.each(['--text', '--binary', '--tag'])('as sha256sum %s prints it', async (form) => {
    const files = { [NAME]: 'a', [`x) = ${NAME}\n\\,${NAME}`]: 'b', [`a,${NAME}`]: 'a' };
    for (const [name, text] of Object.entries(files)) writeFileSync(join(directory, name), text);
    await expectOnlyAAndB(
      execFileSync('sha256sum', [form, ...Object.keys(files)], { cwd: directory }),
    );
  });

  test.each(['', '# nothing yet\n\n'])('as empty when it is %j', async (content) => {
    expect(await load(content)).toEqual({ list: BlockList.EMPTY, faults: [] });
  });

  test('with the same line numbers wherever a read ends', async () => {
    // Lines of an odd length, so that some read ends between a CR and its LF.
    for (const encode of [Buffer.from, utf16]) {
      const { faults } = await load(encode(`${A}\r\n${'#\r\n'.repeat(70_000)}oops`));
      expect(faults).toEqual([expect.stringMatching(/^70002:1: "oops"/)]);
    }
  });
});

describe('a bad line is named, and the good ones are kept', () => {
  const damaged: [line: string, fault: string][] = [
    [`${MD5}  ${NAME}`, '1: this is an MD5 sum; only SHA-256 can be blocked'],
    [`${sum('a', 'sha1')},${NAME}`, '1: this is a SHA-1 sum'],
    [sum('a', 'sha512'), '1: this is a SHA-512 sum'],
    [`MD5 (${NAME}) = ${MD5}`, '1: this sum is MD5'],
    [`SHA3-256 (a) = ${NAME}`, '1: this sum is SHA3-256'],
    [`SHA256 (${NAME}) = ${A.slice(1)}`, `77: "${A.slice(1)}" has 63 digits`],
    [`${A.slice(1)}  ${NAME}`, `1: "${A.slice(1)}" has 63 digits; a SHA-256 has 64`],
    [`${A}0`, `1: "${A}0" has 65 digits`],
    [A.slice(0, 12), `1: "${A.slice(0, 12)}" has 12 digits`],
    [`${A.slice(0, 9)}O${A.slice(10)}`, '10: "O" does not belong in a SHA-256'],
    [`${A.slice(0, 9)}\xad${A.slice(9)}`, '10: U+00AD does not belong'],
    [`${A}.exe`, '65: "." does not belong'],
    [A.replace(/..\B/g, '$& '), '1: "ca 97'],
    [Buffer.from(A, 'hex').toString('base64'), '1: "ypeB'],
    [`a.exe,${A.slice(1)},${NAME}`, `7: "${A.slice(1)}" has 63 digits`],
    [`${A}  a\0${NAME}  b\0`, '68: this is a NUL'],
    [`${A},${NAME}`, '66: this line has a second hash'],
    [`${A} ${NAME}`, '66: this line has a second hash'],
    [`{"sha256": "${A}"}`, '1: "{"sha256"'],
    [`${A}  ${'x'.repeat(200_000)}`, '1: this line is too long'],
  ];

  test.each(damaged.map(([line, fault]) => [fault, line]))('at column %s', async (fault, line) => {
    // As the first line, it must not pass for a header.
    for (const [at, content] of [`${line}\n${B}`, `${B}\n${line}`].entries()) {
      const { list, faults } = await load(content);
      expect(faults.map((each) => each.slice(0, fault.length + 2))).toEqual([`${at + 1}:${fault}`]);
      expect([list.size, list.has(B)]).toEqual([1, true]);
    }
  });

  test.each([
    [`${A}\nsha256sum: b: Permission denied`, '2:1: "sha256sum: b: Permission denied" is not'],
    [`${A},"two\nlines"`, 'text in quotes must stay on one line'],
    [`one\ntwo\n${A}`, '2:1: "two" is not a SHA-256'],
    [`name,sha256\n${NAME},\na,${A}`, '2:66: the column of hashes is empty'],
    [`name,sha256\na,${A}\n${NAME},${MD5}`, '3:66: this is an MD5 sum'],
    [`${A}\n\x1b[2J\u202e`, '2:1: "\\x1b[2J\\xe2\\x80\\xae"'],
  ])('in %j', async (content, fault) => {
    const { list, faults } = await load(content);
    expect(faults).toEqual([expect.stringContaining(fault)]);
    expect([list.size, list.has(A)]).toEqual([1, true]);
  });

  test('whichever character of the first hash is lost, changed or added', async () => {
    const typed = fc.constantFrom('', ...'gO0 ,;"\t-:é');
    const edit = fc.tuple(fc.integer({ min: 1, max: 62 }), fc.nat(1), typed);
    const property = fc.asyncProperty(edit, async ([at, cut, character]) => {
      const line = A.slice(0, at) + character + A.slice(at + cut);
      fc.pre(!/^[\da-f]{64}$/.test(line));
      expect((await load(`${line}\n${B}`)).faults).toEqual([expect.stringMatching(/^1:/)]);
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test('up to 20, and then they are counted', async () => {
    const { list, faults } = await load(`${`${MD5}\n`.repeat(25)}${A}`);
    expect(faults.slice(19)).toEqual([
      expect.stringMatching(/^20:1: this is an MD5/),
      '21:1: and 5 more from here on',
    ]);
    expect(list.has(A)).toBe(true);
  });
});

test('a list with text but no hash is a fault', async () => {
  expect((await load('Not Found\n')).faults).toEqual(['1:1: this list has text, but no SHA-256']);
});

test('a list that cannot be read is a fault, and the others count', async () => {
  const [fifo, huge, link] = ['fifo', 'huge', 'link'].map((name) => join(directory, name));
  execFileSync('mkfifo', [fifo!]);
  writeFileSync(huge!, '');
  truncateSync(huge!, 2 ** 32 + 1);
  writeFileSync(LIST, A);
  symlinkSync(LIST, link!);
  const lists = ['/no/list', fifo!, '/dev/zero', directory, huge!, link!];
  const { list, faults } = await BlockList.load({ sha256: [B], lists });
  expect(faults).toEqual(
    [
      'no such file or directory',
      'it is not a regular file',
      'it is not a regular file',
      'it is a directory; name each file in it',
      'it is larger than 4GiB',
    ].map((why, at) => `${lists[at]}:1:1: cannot read the block list: ${why}`),
  );
  expect([list.has(A), list.has(B)]).toEqual([true, true]);
});

test('a long list holds each of its hashes once, and none of their neighbours', async () => {
  const numbered = (at: number) => at.toString(16).padStart(64, '0');
  const kinds = [
    numbered,
    (at: number) => [...numbered(at)].reverse().join(''),
    (at: number) => sum(`${at}`),
  ];
  const all = Array.from({ length: 9000 }, (_, at) => kinds.map((kind) => kind(at + 1))).flat();
  const listed = all.filter((_, at) => at % 2 === 0);
  const { list } = await load(listed.flatMap((hash, at) => [hash, listed[at >> 1]]).join('\n'));
  expect(list.size).toBe(listed.length);
  expect(all.filter((hash) => list.has(hash))).toEqual(listed);
});

describe('loading again', () => {
  const block = { sha256: [], lists: [LIST] };
  afterEach(() => vi.useRealTimers());

  async function settled(content: string) {
    writeFileSync(LIST, content);
    utimesSync(LIST, 1, 1);
    vi.setSystemTime(Date.now() + 60_000);
    return (await BlockList.load(block)).list;
  }

  test('does not open a list that has not changed', async () => {
    const previous = await settled(A);
    vi.mocked(open).mockClear();
    expect((await BlockList.load(block, previous)).list).toBe(previous);
    expect(open).not.toHaveBeenCalled();
  });

  test('reads a list that was too fresh for its times to show a change', async () => {
    vi.setSystemTime(Date.now());
    const { list: previous } = await load(A);
    vi.mocked(open).mockClear();
    expect((await BlockList.load(block, previous)).list).toBe(previous);
    expect(open).toHaveBeenCalledOnce();
  });

  test('sees a change that keeps the size and the modification time', async () => {
    const previous = await settled(A);
    await new Promise((resolve) => setTimeout(resolve, 20));
    writeFileSync(LIST, B);
    utimesSync(LIST, 1, 1);
    const { list } = await BlockList.load(block, previous);
    expect([list.has(A), list.has(B), previous.has(A)]).toEqual([false, true, true]);
    expect(list.digest).not.toBe(previous.digest);
  });

  test("sees a change to the policy's own hashes, and a list that is no longer named", async () => {
    const previous = await settled(A);
    expect((await BlockList.load({ ...block, sha256: [B] }, previous)).list.size).toBe(2);
    const { list } = await BlockList.load({ sha256: [], lists: [] }, previous);
    expect([list.size, list.digest]).toEqual([0, BlockList.EMPTY.digest]);
  });

  test('reports the faults again', async () => {
    const previous = await settled(`${A}\noops`);
    expect((await BlockList.load(block, previous)).faults).toHaveLength(1);
  });
});
