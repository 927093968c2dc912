// Compares patterns with each other, which the gate, having only names to match, never does.

const WILDCARD = /[*?]/;
const PARTS: Record<string, string> = { '**/': '(?:.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' };

export function hasWildcard(pattern: string): boolean {
  return WILDCARD.test(pattern);
}

/** Matches a path that the glob names, or one below it. */
function expressionOf(glob: string): RegExp {
  const source = glob
    .replace(/\/$/, '')
    .replace(/\*{3,}/g, '**')
    .replace(/(?<=^|\/)\*\*\/|\*\*|[*?$()+.[\\\]^{|}]/g, (part) => PARTS[part] ?? `\\${part}`);
  return new RegExp(`^${source}(?:/|$)`, 'su');
}

/** Whether `glob` takes in all that can ever be below `watch`, which may hold wildcards too. */
export function takesAllOf(glob: string, watch: string): boolean {
  if (!mayOverlap(glob, watch)) return false;
  const expression = expressionOf(glob);
  // No pattern can spell a NUL, so only a wildcard matches one.
  return ['\0', '\0\0'].every((any) =>
    expression.test(
      `${watch.replace(/\/$/, '').replaceAll('*', any).replaceAll('?', '\0')}/${any}`,
    ),
  );
}

/** False only if no file can be at or below both. */
export function mayOverlap(glob: string, watch: string): boolean {
  // Most pairs part before their first wildcard, and a policy may have millions of pairs.
  for (let at = 0; at < Math.min(glob.length, watch.length); at++) {
    if ('*?'.includes(glob[at]!) || '*?'.includes(watch[at]!)) break;
    if (glob[at] !== watch[at]) return false;
  }
  const names = watch.split('/').filter(Boolean);
  for (const [at, part] of glob.split('/').filter(Boolean).entries()) {
    const name = names[at];
    if (name === undefined || part.includes('**')) return true;
    if (part === name || (hasWildcard(part) && hasWildcard(name))) continue;
    const [pattern, text] = hasWildcard(part) ? [part, name] : [name, part];
    if (!hasWildcard(pattern) || !expressionOf(pattern).test(text)) return false;
  }
  return true;
}

/** What in a pattern comes from a shell, a regular expression or another system, and means something else here. */
export function foreignSyntaxIn(pattern: string): string | undefined {
  if (/\\[.\w]|\$$|\/\.\+|\(.*\|.*\)|\[\^/.test(pattern)) {
    return 'this is a glob, not a regular expression; write * for any run within a name, and ? for one character';
  }
  if (/\[.+\]|\{.*,.*\}/.test(pattern)) {
    return '[ ] and { } match only themselves; write an item for each name, or use ?';
  }
  if (pattern !== pattern.normalize()) {
    return 'a letter and its accent are two characters here, as on macOS, and match only a name that is stored so; type it again';
  }
  if (!/\/\.\*/.test(pattern)) return undefined;
  const meant = pattern.replace(/(?<=.)\/\.\*$/, '').replaceAll('/.*', '/*');
  return `.* matches only names that start with a dot; write "${meant}" for any name, or .?* if dots are meant`;
}
