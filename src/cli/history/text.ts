// An entry of the history as one line for people.
import type { Entry } from '../../history/entry.js';
import { escapeControls } from '../../model/printable.js';
import { paint, type Style } from '../output.js';

const LABELS: Record<string, string> = {
  fallback: 'unscannable',
  quarantine_failed: 'not quarantined',
  quarantine_restored: 'restored',
  quarantine_removed: 'deleted',
  reload_failed: 'reload refused',
  signatures_changed: 'new signatures',
  dropped: 'entries lost',
};
const LABEL_WIDTH = 15;
const WARNING = 40;

function localTime(time: number): string {
  const shifted = time - new Date(time).getTimezoneOffset() * 60_000;
  return new Date(shifted).toISOString().slice(0, 19).replace('T', ' ');
}

function labelOf({ event, outcome }: Entry): string {
  if (outcome === 'opened_before_verdict' && event === 'detection') return 'found late';
  const word = event === 'detection' && typeof outcome === 'string' ? outcome : event;
  return LABELS[word] ?? word.replaceAll('_', ' ');
}

export function textOf(entry: Entry): string {
  const { time, level, msg, sha256, after_unclean_end } = entry;
  const style: Style = level > WARNING ? 'red' : level === WARNING ? 'yellow' : 'green';
  const cells = [
    localTime(time),
    paint(style, labelOf(entry).padEnd(LABEL_WIDTH)),
    escapeControls(msg),
    after_unclean_end === true && paint('yellow', 'The last run ended uncleanly, without a stop.'),
    typeof sha256 === 'string' && paint('dim', `sha256 ${sha256}`),
  ];
  return cells.filter(Boolean).join('  ');
}
