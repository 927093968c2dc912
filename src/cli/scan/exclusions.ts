// Reads the globs of `fangate scan --exclude`.
import { gateCalls } from '../../gate/native.js';
import { messageOf } from '../../model/printable.js';
import { bytesOf, type Raw } from '../../model/raw.js';
import { readGlob } from '../../policy/values.js';
import { absolutePath, typedBytes } from '../options.js';

/** As the policy would have it. What comes before its first wildcard is resolved, as a path is. */
async function wholeGlob(word: string): Promise<Buffer[]> {
  if (word === '') throw new Error('it is empty');
  const glob = word.replace(/(?<=.)\/+$/s, '');
  const anywhere = glob.startsWith('**') || !(glob.includes('/') || /^\.\.?$/.test(glob));
  const [, start = '', rest = ''] = /^([^*?]*(?:\/|$))?(.*)$/s.exec(glob) ?? [];
  // Bytes that are not UTF-8 must come through.
  const checked = (bytes: Buffer): Buffer =>
    Buffer.from(readGlob(`${bytes.toString('latin1')}/`), 'latin1');
  if (anywhere) return [checked(typedBytes(glob.startsWith('**') ? glob : `**/${glob}`))];
  const resolved = await absolutePath(start || '.');
  const here = checked(Buffer.concat([resolved, typedBytes(`/${rest}`)]));
  return /^(\/|\.\.?(\/|$))/.test(glob) ? [here] : [here, checked(typedBytes(`**/${glob}`))];
}

/** Throws at a bad glob. One that is relative matches at any depth, unless it starts with `./`. */
export async function exclusionBy(words: string[]): Promise<(path: Raw) => boolean> {
  const read = (word: string): Promise<Buffer[]> =>
    wholeGlob(word).catch((cause: unknown) => {
      throw new Error(`Cannot use --exclude ${JSON.stringify(word)}: ${messageOf(cause)}.`, {
        cause,
      });
    });
  const globs = (await Promise.all(words.map(read))).flat();
  return (path) => globs.some((glob) => gateCalls().matchGlob(glob, bytesOf(path)));
}
