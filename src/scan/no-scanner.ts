import type { ScannerStatus } from '../model/results.js';

/** What a file gets at once because no scanner is up, or null if one is. */
export function withoutScanner(
  scanners: ScannerStatus[],
): { reason: 'timeout' | 'error'; text: string } | null {
  if (scanners.some(({ state }) => state === 'up')) return null;
  return {
    reason: scanners.some(({ state }) => state === 'set_aside') ? 'timeout' : 'error',
    text: scanners
      .map(({ address, problem }) => `${address}: ${problem}`)
      .join('; ')
      .slice(0, 1000),
  };
}
