// The shape of JSON: each key path with its types, such as `{ '.watches[].note': 'null|string' }`.

function* typesIn(value, path) {
  yield [path, value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value];
  if (Array.isArray(value)) {
    for (const item of value) yield* typesIn(item, `${path}[]`);
  } else if (value && typeof value === 'object') {
    for (const [key, item] of Object.entries(value)) yield* typesIn(item, `${path}.${key}`);
  }
}

export function shapeOf(value) {
  const seen = new Map();
  for (const [path, type] of typesIn(value, '')) {
    seen.set(path, (seen.get(path) ?? new Set()).add(type));
  }
  return Object.fromEntries(
    [...seen].map(([path, types]) => [path || '.', [...types].sort().join('|')]),
  );
}

/**
 * What would break a reader of the `released` shape, a sentence each. A key may stop being null but
 * not start to be, and one that was only ever null has promised no type.
 */
export function breaches(released, present) {
  return Object.keys(released).flatMap((path) => {
    const [was, is] = [released[path], present[path]];
    if (is === undefined) return [`${path} is gone`];
    const neverNull = was.split('|').filter((type) => type !== 'null');
    if (is === was || is === neverNull.join('|') || was === 'null') return [];
    return [`${path} was ${was} and is ${is}`];
  });
}
