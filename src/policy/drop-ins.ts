// Finds and reads a policy's drop-ins, and says of anything else in their directory why it is not one.
import { lstat, readdir, realpath, stat } from 'node:fs/promises';
import { codeOf, printable, whyUnreadable } from '../model/printable.js';
import { dropInDirectoryOf } from './defaults.js';
import { MAX_FILE_BYTES, readText } from './read-text.js';
import { formatSize } from './values.js';

export type DropIn = { file: string } & (
  { text: string } | { fault: string; code?: string | undefined } | { note: string }
);

const MAX_DROP_INS = 1000;
export const TOO_LARGE = `the drop-ins come to more than ${formatSize(MAX_FILE_BYTES)} with this one; make them smaller`;
/** Hidden files, among them a ConfigMap's `..data`, and what editors, packages and people set aside. */
const SET_ASIDE =
  /^\.|^#.*#$|~$|^README(?!.*\.ya?ml$)|\.(dpkg-\w+|ucf-\w+|rpm\w+|pac\w+|bak|old|orig|rej|save|sw.|tmp|off|disabled|example|sample)$/is;

async function unreadable(file: string, path: Buffer, error: unknown): Promise<DropIn[]> {
  const code = codeOf(error);
  if (code !== 'ENOENT' && code !== 'ENOTDIR') {
    return [{ file, code, fault: `cannot read this part of the policy: ${whyUnreadable(error)}` }];
  }
  const stats = await lstat(path).catch(() => null);
  if (!stats) return [];
  if (await stat(path).catch(() => null)) {
    return [{ file, note: 'drop-ins are read from a directory of this name, and this is a file' }];
  }
  return [{ file, fault: 'this link leads nowhere; mend it or remove it' }];
}

async function readDropIn(file: string, path: Buffer): Promise<DropIn[]> {
  try {
    // Opening a device can have effects, and opening a pipe can wait for ever.
    if ((await stat(path)).isFile()) return [{ file, text: await readText(path) }];
    // How systemd's drop-ins are turned off.
    if ((await realpath(path)) === '/dev/null') return [];
    return [{ file, fault: 'this is not a regular file; remove it or rename it' }];
  } catch (error) {
    return unreadable(file, path, error);
  }
}

/** In the order of their names' bytes, whatever the locale. */
export async function readDropIns(policyFile: string): Promise<DropIn[]> {
  const directory = dropInDirectoryOf(policyFile);
  let names: Buffer[];
  try {
    names = await readdir(directory, 'buffer');
  } catch (error) {
    return unreadable(directory, Buffer.from(directory), error);
  }
  const wanted = names.filter((name) => !SET_ASIDE.test(name.toString()));
  if (wanted.length > MAX_DROP_INS) {
    return [{ file: directory, fault: `it holds more than ${MAX_DROP_INS} files; join some` }];
  }
  const found: DropIn[] = [];
  let size = 0;
  for (const name of wanted.sort((a, b) => a.compare(b))) {
    const file = `${directory}/${printable(name)}`;
    if (file.endsWith('.yaml')) {
      const [read] = await readDropIn(file, Buffer.concat([Buffer.from(`${directory}/`), name]));
      if (read && 'text' in read) size += Buffer.byteLength(read.text);
      if (size > MAX_FILE_BYTES) return [...found, { file, fault: TOO_LARGE }];
      if (read) found.push(read);
    } else if (/\.ya?ml\s*$/i.test(name.toString())) {
      // Plainly meant to be read, and only `check` shows notes.
      found.push({ file, fault: "a drop-in's name must end in .yaml; rename it" });
    } else {
      found.push({ file, note: 'this is not read, since its name does not end in .yaml' });
    }
  }
  return found;
}
