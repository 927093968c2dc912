import type { ScanResult } from '../../model/results.js';

/** Whoever scans for `fangate scan`. */
export interface FileScanner {
  name: 'daemon' | 'own';
  /** How many files to give it at once. */
  width: number;
  scan(path: Buffer): Promise<ScanResult>;
  stop(): void;
}
