// The merged policy as one file, which reads back to the same policy.
import { Document, isScalar, visit } from 'yaml';
import { escapeControls } from '../model/printable.js';
import type { Policy } from './policy.js';

/** A slash marks the white space at the end of a path as meant. */
function marked(value: unknown): unknown {
  if (typeof value === 'string') return /\s$/.test(value) ? `${value}/` : value;
  if (Array.isArray(value)) return value.map(marked);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, marked(each)]));
}

export function asFile({ written, notify }: Policy): object {
  return { ...(marked(written) as object), notify };
}

/** Neither a terminal nor the policy's reader takes these as they are. */
const UNSAFE = /[\p{C}\p{Zl}\p{Zp}\xa0\u2018-\u201e]/gu;

function escaped(character: string): string {
  const code = character.codePointAt(0)!.toString(16);
  return code.length > 4 ? `\\U${code.padStart(8, '0')}` : `\\u${code.padStart(4, '0')}`;
}

export function asYaml(policy: Policy, files: string[], sha256: string): string {
  const { scanner, cache } = policy;
  const document = new Document(asFile(policy), { aliasDuplicateObjects: false });
  visit(document, {
    Scalar(_, node) {
      if (String(node.value).search(UNSAFE) >= 0) node.type = 'QUOTE_DOUBLE';
    },
    Pair(_, { key, value }) {
      if (isScalar(key) && key.value === 'events') Object.assign(value as object, { flow: true });
    },
  });
  const unset = (key: string, here: string): string[] =>
    document.hasIn(['scanner', key]) ? [] : [`scanner.${key} is not set. On this host: ${here}`];
  const masked =
    cache.shared && String(document.getIn(['cache', 'shared', 'url'])).includes('***@');
  const comments = [
    ...files.map((file) => `Read: ${file}`),
    `policy_sha256: ${sha256}`,
    ...unset('clamd_conf', scanner.clamd.file ?? 'none'),
    ...unset('address', scanner.addresses.map(({ text }) => text).join(', ')),
    ...(masked ? ['In cache.shared.url, *** stands for the password.'] : []),
  ];
  const lines = document.toString({ lineWidth: 0, doubleQuotedAsJSON: true }).trimEnd().split('\n');
  return [
    ...comments.map((comment) => `# ${escapeControls(comment)}`),
    ...lines.map((line) => line.replace(UNSAFE, escaped)),
  ].join('\n');
}
