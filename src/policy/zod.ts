// zod in its cheapest form: the CommonJS build of zod/mini loads in less time and memory than the rest.
import { createRequire } from 'node:module';
import type * as Zod from 'zod/mini';

export const z = createRequire(import.meta.url)('zod/mini') as typeof Zod;
