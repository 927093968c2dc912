// The builds of the addon, and which of them a process has loaded.
import { readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { PROJECT } from './project.js';

const { FANGATE_TEST_ADDON: SANITIZED, FANGATE_TEST_PRELOAD: RUNTIME } = process.env;

export const SHIPPED_ADDON = join(PROJECT, 'native/build/Release/fangate.node');
/** A sanitizer's build is a test build too. */
export const TEST_ADDON = SANITIZED ?? join(PROJECT, 'out/native-test/build/Release/fangate.node');

/** Under .ci/sanitize that is the instrumented build, with its runtime. Otherwise the shipped one. */
export function expectTheChosenAddon(pid: number): void {
  const mapped = [...new Set(readFileSync(`/proc/${pid}/maps`, 'utf8').match(/\/.*/g))];
  const loaded = mapped.filter((file) => file.endsWith('/fangate.node'));
  expect(loaded).toEqual([realpathSync(RUNTIME ? TEST_ADDON : SHIPPED_ADDON)]);
  expect(/__[at]san_init/.test(readFileSync(loaded[0]!, 'latin1'))).toBe(RUNTIME !== undefined);
  expect(mapped.filter((file) => /\/lib[at]san\./.test(file))).toEqual(RUNTIME ? [RUNTIME] : []);
}
