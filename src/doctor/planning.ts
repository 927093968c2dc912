// The plan that a daemon would make of a policy, with no call that a dead file server could hold.
import { isUtf8 } from 'node:buffer';
import { type Resolution, resolveOnce } from '../coverage/resolver.js';
import { patternIn, type Question } from '../coverage/places/survey.js';
import type { Plan } from '../coverage/plan.js';
import { bytesOf, childOf, fromLatin1, type Raw } from '../model/raw.js';
import type { Policy } from '../policy/policy.js';
import { ask } from './ask.js';

/** An argument cannot hold every byte, so such a path is tried as far as it can be named. */
function argumentFor(path: Raw): string {
  const bytes = bytesOf(path);
  return isUtf8(bytes) ? bytes.toString() : bytes.toString().replace(/[^/]*\ufffd.*/s, '');
}

/** Has other programs make the calls first. */
async function answers(directory: Raw, questions: Question[]): Promise<boolean> {
  const names = questions.filter((question) => !patternIn(question)).map(fromLatin1);
  const top = argumentFor(directory);
  const paths = names.map((name) => argumentFor(childOf(directory, name)));
  const asked = [ask('stat', '--', `${top}/.`)];
  if (paths.length > 0) asked.push(ask('readlink', '--', ...paths));
  if (names.length < questions.length) asked.push(ask('ls', '-f', '--', top));
  return (await Promise.all(asked)).every(Boolean);
}

/** Several checks need it, and it may take seconds. */
const resolutions = new WeakMap<Policy, Promise<Resolution>>();

export function resolutionFor(policy: Policy): Promise<Resolution> {
  const resolution = resolutions.get(policy) ?? resolveOnce(policy, answers);
  resolutions.set(policy, resolution);
  return resolution;
}

export async function planFor(policy: Policy): Promise<Plan> {
  return (await resolutionFor(policy)).plan;
}
