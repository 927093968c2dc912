// Turns clamonacc's limits, and what it did about a file with no verdict, into scanner and fallback.
import { clamdSettings } from '../clamd-conf.js';
import { formatSize, GiB, MiB } from '../values.js';
import type { Draft } from './draft.js';
import { removed, type Setup } from './setup.js';

const KEY = 'scanner';
const CLAMONACC_DEFAULT_BYTES = 5 * MiB;
const ALERTS_ON_ENCRYPTED = [
  'AlertEncrypted',
  'AlertEncryptedArchive',
  'AlertEncryptedDoc',
  'ArchiveBlockEncrypted',
];

function importTime({ conf, blocked }: Setup, draft: Draft): void {
  const timeoutMs = conf.number('OnAccessCurlTimeout');
  const ms = Math.min(timeoutMs ?? 0, 3_600_000);
  if (ms) draft.set('scanner.timeout', ms % 1000 === 0 ? `${ms / 1000}s` : `${ms}ms`);
  if (timeoutMs === 0)
    draft.note(KEY, 'OnAccessCurlTimeout 0 has no equivalent: every wait has a limit.');
  const difference = `OnAccessCurlTimeout limited each step of talking to clamd, and not the wait for a turn. timeout${ms ? '' : ', 5s by default,'} limits the whole wait`;
  if (!blocked) {
    if (ms) draft.note(KEY, `${difference}.`);
  } else if (conf.flag('OnAccessDenyOnError')) {
    draft.wider(KEY, `${difference}, so under load a clean file can be denied.`);
  } else draft.weaker(KEY, `${difference}, so under load a file can open before its verdict.`);
  if (conf.text('OnAccessRetryAttempts')) {
    draft.note(
      KEY,
      'OnAccessRetryAttempts has no equivalent: fangate reconnects by itself, and fails over to other addresses within the timeout.',
    );
  }
}

function importSize({ conf, transport }: Setup, draft: Draft): void {
  const bytes = conf.size('OnAccessMaxFileSize');
  if (bytes) {
    draft.set('scanner.max_file_size', formatSize(Math.min(bytes, 2 * GiB)));
    draft.note(
      KEY,
      'max_file_size is from OnAccessMaxFileSize, and is never above what clamd really reads. A larger file is now logged as an oversize fallback.',
    );
  } else {
    draft.wider(
      KEY,
      'clamonacc passed files above 5MiB unscanned. The default max_file_size here is 25MiB.',
    );
  }
  const { streamMaxLengthBytes, maxFileSizeBytes, maxScanSizeBytes } = clamdSettings(conf);
  const largest = Math.min(bytes ?? CLAMONACC_DEFAULT_BYTES, maxFileSizeBytes, maxScanSizeBytes);
  if (transport === 'stream' && conf.text('LocalSocket') && streamMaxLengthBytes < largest) {
    draft.wider(
      KEY,
      `With --stream, files above StreamMaxLength, ${formatSize(streamMaxLengthBytes)}, passed unscanned. That does not limit the descriptors that fangate passes.`,
    );
  }
}

/** Gives the answer for oversize files. AlertExceedsMax made a detection of clamd's limits. */
function importAlerts(setup: Setup, draft: Draft): 'allow' | 'deny' {
  const { conf, blocked, action, transport } = setup;
  const encrypted = ALERTS_ON_ENCRYPTED.find((name) => conf.flag(name));
  if (encrypted) {
    draft.note(
      'fallback',
      `With ${encrypted}, an encrypted file is a detection, as it was. Set fallback.encrypted to treat it apart from malware.`,
    );
  }
  if (!conf.flag('AlertExceedsMax')) return 'allow';
  // One key answers for clamd's limits and for large files, which clamonacc let through unless it had no limit.
  const deniedAll =
    blocked && (conf.size('OnAccessMaxFileSize') ?? 0) > 2 * GiB && transport !== 'stream';
  const lead = "With AlertExceedsMax, a file that met one of clamd's limits was a detection";
  if (deniedAll) draft.note('fallback', `${lead}. It is still denied, by fallback.oversize.`);
  else if (blocked) {
    draft.weaker(
      'fallback',
      `${lead}, and was denied. Here it is logged as oversize, and opens. fallback.oversize: deny would deny it, but also every file above max_file_size, which clamonacc let through.`,
    );
  } else draft.weaker('fallback', `${lead}. Here it is logged as an oversize fallback.`);
  if (removed(setup) || conf.text('VirusEvent')) {
    const [lost, remedy] = removed(setup)
      ? [`--${action}`, 'quarantine']
      : ['VirusEvent', 'notify'];
    draft.weaker(
      'fallback',
      `Under AlertExceedsMax, ${lost} applied to such a file too. For that, write on_unscannable: ${remedy}, which also applies to every file above max_file_size.`,
    );
  }
  return deniedAll ? 'deny' : 'allow';
}

function importFallback(setup: Setup, draft: Draft): void {
  const { conf, blocked } = setup;
  const oversize = importAlerts(setup, draft);
  if (oversize === 'deny') draft.set('fallback.oversize', oversize);
  const [option] = conf.all('OnAccessDenyOnError');
  if (!conf.flag('OnAccessDenyOnError')) return;
  if (blocked) {
    draft.set('fallback', { timeout: 'deny', error: 'deny', overload: 'deny', oversize });
    draft.note('fallback', 'From OnAccessDenyOnError.');
    draft.wider(
      'fallback',
      "overload denies when the queue is full, and clamonacc's queue had no bound.",
    );
  } else {
    draft.leftOut(
      'fallback',
      `OnAccessDenyOnError on line ${option?.line}`,
      'it did nothing, since clamonacc blocks only with OnAccessPrevention and no OnAccessMountPath',
    );
  }
}

export function importScanner(setup: Setup, draft: Draft): void {
  const { conf, transport } = setup;
  draft.set('scanner.clamd_conf', conf.file);
  draft.note(
    KEY,
    "clamd's address and limits are read from clamd_conf. If clamd runs with another file than clamonacc did, name that.",
  );
  const threads = conf.number('OnAccessMaxThreads');
  if (threads) {
    draft.set('scanner.workers', Math.min(threads, 1024));
    draft.note(KEY, "workers is from OnAccessMaxThreads, and is never above clamd's MaxThreads.");
  }
  if (transport === 'path') {
    draft.wider(
      KEY,
      'Without --fdpass or --stream, clamd opened each file itself, and could not scan one that its user may not read. Such files are now scanned.',
    );
  }
  importTime(setup, draft);
  importSize(setup, draft);
  importFallback(setup, draft);
}
