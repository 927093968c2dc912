// Spells a merged policy as one file would, with its defaults and in one spelling for each value.
import { isIPv6 } from 'node:net';
import type { WrittenPolicy } from './policy.js';
import type { PolicyFile } from './schema.js';
import { maskPassword } from './shared-cache.js';
import { formatDuration, formatSize } from './values.js';

const EVENT_ORDER = ['open', 'exec', 'read', 'write'] as const;

function once<T>(items: T[]): T[] {
  return [...new Set(items)];
}

function withoutRepeats(lists: Record<string, unknown[]>): Record<string, unknown[]> {
  return Object.fromEntries(Object.entries(lists).map(([key, items]) => [key, once(items)]));
}

export function spellPolicy(file: PolicyFile): WrittenPolicy {
  const { mode, on_detect, on_unscannable, recheck, fallback } = file;
  const { scanner, cache, history, quarantine } = file;
  const { listen } = file.metrics;
  return {
    version: 1,
    mode,
    on_detect,
    on_unscannable,
    recheck,
    watch: file.watch.map((watch) => ({
      path: watch.path,
      optional: watch.optional,
      events: EVENT_ORDER.filter((event) => watch.events.includes(event)),
      mode: watch.mode ?? mode,
      on_detect: watch.on_detect ?? on_detect,
      on_unscannable: watch.on_unscannable ?? on_unscannable,
      recheck: watch.recheck ?? recheck,
      timeout: formatDuration(watch.timeout ?? scanner.timeout),
      max_file_size: formatSize(watch.max_file_size ?? scanner.max_file_size),
      exclude: withoutRepeats(watch.exclude),
      fallback: { ...fallback, ...watch.fallback },
    })),
    exclude: withoutRepeats(file.exclude),
    allow: withoutRepeats(file.allow),
    block: withoutRepeats(file.block),
    scanner: {
      // Unset, these two are each host's own.
      ...(scanner.clamd_conf !== undefined && { clamd_conf: scanner.clamd_conf }),
      ...(scanner.address && { address: once(scanner.address.map(({ text }) => text)) }),
      workers: scanner.workers,
      timeout: formatDuration(scanner.timeout),
      max_file_size: formatSize(scanner.max_file_size),
    },
    fallback,
    cache: {
      ...cache,
      max_age: formatDuration(cache.max_age),
      shared: { ...cache.shared, url: cache.shared.url && maskPassword(cache.shared.url) },
    },
    state: file.state,
    history: { ...history, max_age: formatDuration(history.max_age) },
    quarantine: {
      directory: quarantine.directory,
      max_age: quarantine.max_age && formatDuration(quarantine.max_age),
      max_size: quarantine.max_size && formatSize(quarantine.max_size),
    },
    notify: file.notify,
    control: file.control,
    metrics: {
      listen: listen && `${isIPv6(listen.host) ? `[${listen.host}]` : listen.host}:${listen.port}`,
    },
    log: file.log,
  };
}
