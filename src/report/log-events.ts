// The kinds of log line. Each has one level and one journal MESSAGE_ID, which never changes and
// which systemd/fangate.catalog explains. No log.level hides an `audit` line.
import type { Level } from 'pino';

export const EVENTS = {
  started: { level: 'info', id: '36dfdf82c0184fad98e425eafcffce5a', audit: true },
  stopped: { level: 'info', id: '3d7141462aa047c6aa50f95fb06827c5', audit: true },
  reloaded: { level: 'info', id: '13ed2208b7b44f7fa5a895148c57805f', audit: true },
  reload_failed: { level: 'error', id: '57fb932cb8a049959cd22c7fa90690df', audit: true },
  detection: { level: 'error', id: '0dbad378a8944ec680aec0a74c6df543' },
  fallback: { level: 'warn', id: '690833ed161344d79665f8625009982f' },
  quarantined: { level: 'warn', id: 'e3d06b7faffa47a99d88990e0214109d' },
  quarantine_failed: { level: 'error', id: '4eafd35a36734b05bf79dda801a1ebb5' },
  notify_failed: { level: 'warn', id: '33fb4b4c5d4a4ab1b5c48aac4ce1f308' },
  scanner_up: { level: 'info', id: 'a06102d33c7c42ca83a5e48b4f819df0' },
  scanner_down: { level: 'error', id: '7711f5fbce25427fb1e4ee8b2a1dc146' },
  cache_dropped: { level: 'debug', id: '1c28def659c84bc49e6407d810860eb3' },
  coverage: { level: 'info', id: '24fd722ec8fe45a3a6a51416aacb16f7' },
  overflow: { level: 'warn', id: '64df840a2ef64ac1a2161d9994e08642' },
  missed: { level: 'warn', id: 'd06941a285364186bccd1e841b37ac34' },
  dropped: { level: 'error', id: '9c0ffc172434432d8017ffa508c6e47d' },
  fatal: { level: 'fatal', id: 'd5993c7c8cb54dda8e8d2613f33b5796' },
  degraded: { level: 'warn', id: 'a85a4e12f07e477eae7a06570c4f3790' },
  guard: { level: 'info', id: '87adbc189fd5454784e3895635389e66', audit: true },
  signatures_changed: { level: 'info', id: 'fc56142f69c143038ea93fd891f4b179' },
  paused: { level: 'warn', id: '0124f4fe281446f6ad222f1e8c3f6320', audit: true },
  resumed: { level: 'info', id: 'dca3dfd9e6b8478f937b323814916969', audit: true },
  sweep_started: { level: 'info', id: '5396ea85ed784a269b561b373d81d2c2', audit: true },
  sweep_finished: { level: 'info', id: '1b7ce947506b4c81b729aa3675c2dfa5', audit: true },
  quarantine_restored: { level: 'warn', id: '3cdfcdd46f49416f9c950a48491c314e', audit: true },
  quarantine_removed: { level: 'info', id: 'e74fd569abbd4043b0acbc11524aefc9', audit: true },
  policy_note: { level: 'info', id: '16dbe6223a6e4c0c9080f170ca5d4e5b' },
} as const satisfies Record<string, { level: Level; id: string; audit?: true }>;

export type LogEvent = keyof typeof EVENTS;

/** A line as pino writes it. */
export interface LogRecord extends Record<string, unknown> {
  level: number;
  time: number;
  event: LogEvent;
  msg: string;
}

/** What one line says. */
export interface Line {
  message: string;
  fields: Record<string, unknown>;
}
