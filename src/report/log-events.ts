// The kinds of log line. Each has one level and one journal MESSAGE_ID, which never changes and
// which systemd/fangate.catalog explains.
import type { Level } from 'pino';

export const EVENTS = {
  started: { level: 'info', id: '36dfdf82c0184fad98e425eafcffce5a' },
  stopped: { level: 'info', id: '3d7141462aa047c6aa50f95fb06827c5' },
  reloaded: { level: 'info', id: '13ed2208b7b44f7fa5a895148c57805f' },
  reload_failed: { level: 'error', id: '57fb932cb8a049959cd22c7fa90690df' },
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
  guard: { level: 'info', id: '87adbc189fd5454784e3895635389e66' },
  signatures_changed: { level: 'info', id: 'fc56142f69c143038ea93fd891f4b179' },
} as const satisfies Record<string, { level: Level; id: string }>;

export type LogEvent = keyof typeof EVENTS;

/** A line as pino writes it. */
export interface LogRecord extends Record<string, unknown> {
  level: number;
  time: number;
  event: LogEvent;
  msg: string;
}
