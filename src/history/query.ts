// Finds the filed entries that match a filter, in order and a page at a time.
import type { Database } from 'node-sqlite3-wasm';
import { below, EVERYTHING, type Filter, PATH_FIELDS } from './filter.js';
import type { Snapshot } from './snapshot.js';

const PAGE = 500;
/** With more matches than this, the table is read in order instead. */
const MOST_LISTED = 50_000;
/** So few entries are sooner tested one by one than found among a million paths. */
const FEW = 20_000;

/** Positions, from the first up to but without the second. */
type Span = [from: number, to: number];
type Value = string | number;

interface Sql {
  text: string;
  values: Value[];
}

export interface Row {
  position: number;
  entry: string;
}

function anyOf(parts: Sql[], joint: string): Sql {
  return {
    text: parts.map(({ text }) => text).join(joint),
    values: parts.flatMap(({ values }) => values),
  };
}

/** Ranges, not patterns, so that a name is only ever compared. `0` is the character after `/`. */
function pathTests({ paths }: Filter): (Sql & { index: string })[] {
  return PATH_FIELDS.flatMap((field) =>
    (paths ?? []).flatMap((path) => {
      const [index, range] = [`by_${field}`, [below(path), `${below(path).slice(0, -1)}0`]];
      return [
        { index, text: `${field} = ?`, values: [path] },
        { index, text: `${field} >= ? AND ${field} < ?`, values: range },
      ];
    }),
  );
}

/** The positions that indexes alone give. One may come twice. */
function lookUp(filter: Filter, span: Span): Sql {
  const tests = filter.paths ? pathTests(filter) : [{ index: 'by_time', text: '1', values: [] }];
  const selects = tests.map(({ index, text, values }) => ({
    text: `SELECT position FROM entries INDEXED BY ${index}
      WHERE ${text} AND time BETWEEN ? AND ? AND position >= ? AND position < ?`,
    values: [...values, filter.since, filter.until, ...span],
  }));
  return anyOf(selects, ' UNION ALL ');
}

/** Null if there are more than `most`. */
function listed(database: Database, { text, values }: Sql, most: number): number[] | null {
  const sql = `SELECT json_group_array(position) AS list FROM (${text} LIMIT ${most + 1})`;
  const list = JSON.parse(database.get(sql, values)?.['list'] as string) as number[];
  return list.length > most ? null : [...new Set(list)].sort((a, b) => a - b);
}

function plan(database: Database, filter: Filter, span: Span): { list: number[] } | { span: Span } {
  const hasTimes = filter.since > EVERYTHING.since || filter.until < EVERYTHING.until;
  if (!hasTimes && !filter.paths) return { span };
  const sql = lookUp(filter, span);
  const list =
    (hasTimes ? listed(database, lookUp({ ...filter, paths: null }, span), FEW) : null) ??
    listed(database, sql, MOST_LISTED);
  if (list) return { list };
  const ends = `SELECT min(position) AS first, max(position) AS last FROM (${sql.text})`;
  const { first, last } = database.get(ends, sql.values) ?? {};
  return { span: [Number(first), Number(last) + 1] };
}

function rowsAt(database: Database, filter: Filter, positions: Sql): Row[] {
  const { text, values } = anyOf(pathTests(filter), ' OR ');
  const sql = `SELECT position, entry FROM entries NOT INDEXED
    WHERE ${positions.text} AND time BETWEEN ? AND ? AND (${text || '1'}) ORDER BY position`;
  const rows = database.all(sql, [...positions.values, filter.since, filter.until, ...values]);
  return rows as unknown as Row[];
}

/** Looks at a page of rows however few of them match, so that each read is short. */
function walk(database: Database, filter: Filter, [from, to]: Span): { rows: Row[]; next: number } {
  const after = `SELECT position FROM entries WHERE position >= ? LIMIT 1 OFFSET ${PAGE}`;
  const next = Math.min(to, Number(database.get(after, [from])?.['position'] ?? to));
  const page = { text: 'position >= ? AND position < ?', values: [from, next] };
  return { rows: rowsAt(database, filter, page), next };
}

export async function* filedRows(
  snapshot: Snapshot,
  filter: Filter,
  span: Span,
): AsyncGenerator<Row[]> {
  const way = await snapshot.read((database) => plan(database, filter, span));
  if (!way) return;
  if ('list' in way) {
    for (let at = 0; at < way.list.length; at += PAGE) {
      const values = [JSON.stringify(way.list.slice(at, at + PAGE))];
      const page = { text: 'position IN (SELECT value FROM json_each(?))', values };
      yield (await snapshot.read((database) => rowsAt(database, filter, page))) ?? [];
    }
    return;
  }
  const to = way.span[1];
  for (let [from] = way.span; from < to;) {
    const page = await snapshot.read((database) => walk(database, filter, [from, to]));
    if (!page) return;
    yield page.rows;
    from = page.next;
  }
}
