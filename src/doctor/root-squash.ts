// Finds out whether an NFS server lets this host's root read other users' files. It lists
// directories and asks for permissions; it opens no file and writes nothing.
import { isUtf8 } from 'node:buffer';
import { bytesOf, type Raw } from '../model/raw.js';
import { ask } from './ask.js';

/** A squashed root becomes this user, so reading this user's files proves nothing. */
const NOBODY = '65534';

/** The first file that root may not read, or may though it is private, settles it. */
const SEARCH = `-maxdepth 3 -xdev ( -type f -o -type d )
  ( ! -readable -printf yes -o ! -perm /044 ! -uid ${NOBODY} -printf no ) -quit`.split(/\s+/);

export async function squashesRoot(directories: Raw[]): Promise<'yes' | 'no' | 'unknown'> {
  // An argument is text, so no other name can be passed.
  const starts = directories.map(bytesOf).filter(isUtf8).map(String);
  if (process.geteuid?.() !== 0 || starts.length === 0) return 'unknown';
  const found = (await ask('find', ...starts, ...SEARCH))?.output;
  return found === 'yes' || found === 'no' ? found : 'unknown';
}
