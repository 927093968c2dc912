// The processes that /proc shows.
import { readdir } from 'node:fs/promises';

export function isProcessId(name: string): boolean {
  return /^\d+$/.test(name);
}

export async function processIds(): Promise<string[]> {
  return (await readdir('/proc')).filter(isProcessId);
}
