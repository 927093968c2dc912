// What one of the doctor's checks found. `doctor --json` prints these as they are.

export interface Finding {
  check: string;
  /** After a failure the daemon cannot do its job. After a warning it can, with a gap or a cost. */
  result: 'ok' | 'warning' | 'failure';
  message: string;
  remedy: string | null;
}

export function ok(check: string, message: string): Finding {
  return { check, result: 'ok', message, remedy: null };
}

export function warning(check: string, message: string, remedy: string): Finding {
  return { check, result: 'warning', message, remedy };
}

export function failure(check: string, message: string, remedy: string): Finding {
  return { check, result: 'failure', message, remedy };
}
