// Finds the history. Only its two keys are read from the policy, and leniently: a broken policy is
// one of the things that the history is asked about.
import { posix } from 'node:path';
import { codeOf, whyUnreadable } from '../../model/printable.js';
import { DEFAULT_POLICY_FILE } from '../../policy/defaults.js';
import { PolicyDocument } from '../../policy/document.js';
import { readDropIns } from '../../policy/drop-ins.js';
import { readText } from '../../policy/read-text.js';

const DEFAULT_STATE_DIRECTORY = '/var/lib/fangate';

/** For text that is not YAML: the first `directory` after `state`, before another section begins. */
const STATE_LINES =
  /^["']?state["']?[ \t]*:(?:[^\n#]*?|[^\n]*(?:\n(?:[ \t#][^\n]*)?)*?\n[ \t]+)["']?directory["']?[ \t]*:\s*(?:"(.*?)"|'(.*?)'|([^\s,}]+))/m;

export interface HistorySettings {
  stateDirectory: string;
  isOff: boolean;
}

async function policyTexts(config: string | undefined): Promise<string[]> {
  const file = config ?? DEFAULT_POLICY_FILE;
  const main = await readText(file).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT' && config === undefined) return '';
    const why = codeOf(error) === 'EACCES' ? 'run this with sudo' : whyUnreadable(error);
    throw new Error(`Cannot read ${file}: ${why}.`);
  });
  const dropIns = (await readDropIns(file)).map((part) => {
    if ('code' in part && part.code === 'EACCES')
      throw new Error(`Cannot read ${part.file}: run this with sudo.`);
    return 'text' in part ? part.text : '';
  });
  return [main, ...dropIns];
}

export async function historySettings(config: string | undefined): Promise<HistorySettings> {
  const settings = { stateDirectory: DEFAULT_STATE_DIRECTORY, isOff: false };
  for (const text of await policyTexts(config)) {
    const document = PolicyDocument.parse(text);
    const directory = [
      document.valueAt(['state', 'directory']),
      ...(STATE_LINES.exec(text)?.slice(1) ?? []),
    ].find((value) => typeof value === 'string' && value.startsWith('/'));
    if (typeof directory === 'string') settings.stateDirectory = posix.normalize(directory);
    const most = document.valueAt(['history', 'max_entries']);
    if (typeof most === 'string' || typeof most === 'number') settings.isOff = Number(most) === 0;
  }
  return settings;
}
