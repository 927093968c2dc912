// The wording that fault messages share: quoting what was written, and guessing what was meant.

/** A URL may turn up under any key, and too mistyped to parse. So this rather hides too much. */
export function hidePassword(text: string): string {
  const at = text.lastIndexOf('@');
  const login = text.startsWith('/') ? null : /:\/*/.exec(text.slice(0, Math.max(at, 0)));
  const rest = login ? `${text.slice(0, login.index)}${login[0]}***${text.slice(at)}` : text;
  return rest.replace(/([?&]pass(?:word)?=).*/is, '$1***');
}

/** Quotes the start of a value. */
export function quote(value: string): string {
  const text = hidePassword(value);
  return `"${text.length > 80 ? `${text.slice(0, 77)}...` : text}"`;
}

export function oneOf(words: readonly string[]): string {
  return words.join(', ').replace(/, (?=[^,]*$)/, ' or ');
}

/** Whether `edits` insertions, deletions, replacements or swaps of neighbours turn a into b. */
function isNear(edits: number, a: string, b: string): boolean {
  if (a === b) return true;
  if (edits === 0 || Math.abs(a.length - b.length) > edits) return false;
  let at = 0;
  while (a[at] === b[at]) at++;
  const rest = (skipA: number, skipB: number): boolean =>
    isNear(edits - 1, a.slice(at + skipA), b.slice(at + skipB));
  const swapped = a[at] === b[at + 1] && a[at + 1] === b[at];
  return rest(1, 0) || rest(0, 1) || rest(1, 1) || (swapped && rest(2, 2));
}

/** The known word that `word` is most likely a slip for. */
export function closest(word: string, known: readonly string[]): string | undefined {
  const bare = (text: string): string => text.toLowerCase().replace(/[-_\s]/g, '');
  const typed = bare(word);
  for (const edits of typed.length > 4 ? [0, 1, 2] : [0, 1]) {
    const found = known.find((each) => isNear(edits, typed, bare(each)));
    if (found) return found;
  }
  if (typed.length < 3) return undefined;
  return known.find((each) => bare(each).startsWith(typed) || typed.startsWith(bare(each)));
}
