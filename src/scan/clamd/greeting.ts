// Asks a clamd once whether it is there, which version it is, and its process id if it is local.
import { fromLatin1, spell } from '../../model/raw.js';
import type { ScannerAddress } from '../../policy/policy.js';
import { type Answer, ask } from './connection.js';
import { quote } from './reply.js';

function whySilent(answer: Answer): string {
  if (answer.kind === 'answer') return `answers PING with ${quote(answer.text)}`;
  return 'detail' in answer ? `cannot be reached (${answer.detail})` : 'does not answer';
}

export async function greet(
  address: ScannerAddress,
  limitMs: number,
): Promise<{ problem: string | null; version: string | null; pid: number }> {
  const never = new AbortController().signal;
  const ping = await ask(address, 'zPING\0', limitMs, never);
  if (ping.kind !== 'answer' || ping.text !== 'PONG\0')
    return { problem: whySilent(ping), version: null, pid: 0 };
  const reply = await ask(address, 'zVERSION\0', limitMs, never);
  const told = reply.kind === 'answer' ? /^ClamAV [^\0]{1,200}/.exec(reply.text) : null;
  return { problem: null, version: told && spell(fromLatin1(told[0])), pid: ping.pid };
}
