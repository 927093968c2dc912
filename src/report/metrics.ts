// Serves the daemon's status as Prometheus metrics. It keeps no counts of its own.
import { once } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Events } from '../model/events.js';
import type { Status } from '../model/results.js';
import { messageOf } from '../model/printable.js';

/** The port is open to every local user, and the descriptors belong to the gate. */
const MAX_CONNECTIONS = 16;
const CONNECTION_LIMIT_MS = 10_000;
const RETRY_MS = 2000;
const CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

export class Metrics {
  private server: Server | undefined;
  private scrape: Promise<string> | undefined;
  private retry: NodeJS.Timeout | undefined;
  private trouble: string | null = null;

  constructor(
    private readonly events: Events,
    private readonly listen: { host: string; port: number },
    private readonly snapshot: () => Promise<Status>,
  ) {}

  /** An address that cannot be had is no reason to leave the host unprotected: it is tried again. */
  async start(): Promise<void> {
    const [{ createServer }, { exposition }] = await Promise.all([
      import('node:http'),
      import('./exposition.js'),
    ]);
    const server = createServer((request, response) => {
      void this.answer(request, response, exposition);
    });
    server.maxConnections = MAX_CONNECTIONS;
    server.maxRequestsPerSocket = 1;
    server.on('connection', (socket) => {
      const timer = setTimeout(() => socket.destroy(), CONNECTION_LIMIT_MS).unref();
      socket.on('close', () => clearTimeout(timer));
    });
    // A failed accept loses one scrape, which Prometheus reports.
    this.server = server.on('error', () => undefined);
    await this.bind(server);
  }

  async stop(): Promise<void> {
    const server = this.server;
    this.server = undefined;
    clearTimeout(this.retry);
    if (!server?.listening) return;
    const closed = once(server.close(), 'close');
    server.closeAllConnections();
    await closed;
  }

  private async bind(server: Server): Promise<void> {
    const { host, port } = this.listen;
    const trouble = await once(server.listen(port, host), 'listening').then(
      () => null,
      (cause: unknown) => `Cannot serve metrics (metrics.listen): ${messageOf(cause)}.`,
    );
    if (this.server !== server) return void server.close();
    if (trouble !== this.trouble) this.events.emit('trouble', 'metrics', (this.trouble = trouble));
    if (trouble) this.retry = setTimeout(() => void this.bind(server), RETRY_MS).unref();
  }

  private async answer(
    { method, url = '' }: IncomingMessage,
    response: ServerResponse,
    exposition: (status: Status) => Promise<string>,
  ): Promise<void> {
    const reply = (code: number, body: string): void => {
      response.writeHead(code, { 'Content-Type': CONTENT_TYPE, Allow: 'GET, HEAD' }).end(body);
    };
    if (url.split('?')[0] !== '/metrics') return reply(404, 'The metrics are at /metrics.\n');
    if (method !== 'GET' && method !== 'HEAD') return reply(405, 'Use GET.\n');
    try {
      // Scrapes that overlap share one snapshot.
      this.scrape ??= this.snapshot()
        .then(exposition)
        .finally(() => (this.scrape = undefined));
      reply(200, await this.scrape);
    } catch (error) {
      reply(503, `${messageOf(error)}\n`);
    }
  }
}
