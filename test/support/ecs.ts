// Holds documents against Elastic's own list of the fields of its Common Schema.
import { EcsFlat, EcsVersion } from '@elastic/ecs';

interface Field {
  type: string;
  normalize: string[];
  allowed_values?: { name: string; expected_event_types?: string[] }[];
  expected_values?: string[];
}

const FIELDS = EcsFlat as unknown as Record<string, Field | undefined>;

const isText = (value: unknown) => typeof value === 'string' && value !== '';
const TYPES: Record<string, (value: unknown) => boolean> = {
  keyword: isText,
  wildcard: isText,
  match_only_text: isText,
  long: Number.isSafeInteger,
  date: (value) => isText(value) && new Date(value as string).toJSON() === value,
};

/** The values by their dotted names. */
export function flatten(value: unknown, name = ''): [string, unknown][] {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return [[name, value]];
  return Object.entries(value).flatMap(([key, inner]) =>
    flatten(inner, name ? `${name}.${key}` : key),
  );
}

function* fieldFaults(name: string, value: unknown): Generator<string> {
  const field = FIELDS[name];
  if (!field) return yield `${name} is no field`;
  if (Array.isArray(value) !== field.normalize.includes('array')) yield `${name}: list or not`;
  const allowed = field.allowed_values?.map(({ name }) => name) ?? field.expected_values;
  for (const item of [value].flat()) {
    if (!TYPES[field.type]?.(item)) yield `${name}: ${JSON.stringify(item)} is no ${field.type}`;
    if (allowed && !allowed.includes(item as string)) yield `${name}: ${item} is not allowed`;
  }
}

/** A field under `fangate` may be anything that an index can map: one plain type in all documents. */
export function* ecsFaults(documents: unknown[]): Generator<string> {
  const ownTypes = new Map<string, string>();
  for (const document of documents) {
    const fields = new Map(flatten(document));
    for (const [name, value] of fields) {
      if (!name.startsWith('fangate.')) yield* fieldFaults(name, value);
      else
        for (const type of [value].flat().map((item) => typeof item)) {
          if (type === 'object' || (ownTypes.get(name) ?? type) !== type) yield `${name}: ${type}`;
          ownTypes.set(name, type);
        }
    }
    const event = ['kind', 'category', 'type', 'action', 'outcome', 'id'].map((n) => `event.${n}`);
    for (const name of ['@timestamp', 'message', 'host.name', ...event])
      if (!fields.has(name)) yield `${name} is missing`;
    if (fields.get('ecs.version') !== EcsVersion) yield `ecs.version is not ${EcsVersion}`;
    const expected = FIELDS['event.category']!.allowed_values!.filter(({ name }) =>
      (fields.get('event.category') as string[]).includes(name),
    ).flatMap((category) => category.expected_event_types);
    for (const type of fields.get('event.type') as string[])
      if (!expected.includes(type)) yield `event.type: ${type} goes with none of the categories`;
  }
}
