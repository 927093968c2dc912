// The shipped notify commands under fangate.service, which cannot change user. They need only a
// running daemon, and leave its policy as they found it.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { HOSTILE_MARKUP, HOSTILE_NAME, NOTICE_SERVER, noticesIn } from '../support/recipes.js';
import { SIGNATURE, USERS } from './vm-image.js';
import { expectDenied, plant, POLICY, protecting, reloadWith, vm, write } from './vm-steps.js';
import { quote } from './vm.js';

const RECIPES = '/usr/lib/fangate/config/recipes';
const WATCH = '/srv/recipes';
const WORK = '/run/recipes';

/** Keeps the body of one request. */
const WEB_SERVER = `
from http.server import *
class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers["Content-Length"])).decode(), flush=True)
        self.send_response(204)
        self.end_headers()
server = HTTPServer(("127.0.0.1", 8099), Handler)
print("ready", flush=True)
server.handle_request()`;

/** Gives the file that holds its output. */
async function startServer(name: string, code: string, options = ''): Promise<string> {
  const [script, output] = [`${WORK}/${name}.py`, `${WORK}/${name}.out`];
  await write(script, code);
  await vm.sh(`
    chmod 644 ${script}
    systemd-run --quiet --collect --unit=recipes-${name} --property=RuntimeMaxSec=600 \\
      --property=StandardOutput=file:${output} ${options} /usr/bin/python3 ${script}`);
  await vm.eventually(`grep ready ${output}`);
  return output;
}

async function detectWith(command: string[], name: string): Promise<void> {
  const scanner = { timeout: '45s' };
  await reloadWith({ version: 1, watch: [{ path: WATCH }], scanner, notify: { command } });
  await protecting();
  const file = await plant(`${WATCH}/${name}`);
  await vm.sh(`chmod 644 ${quote(file)}`);
  await expectDenied(file);
}

export function recipeTests(): void {
  const manager = `user@${USERS.alice}.service`;

  beforeAll(() => vm.sh(`install -d ${WATCH} ${WORK}; cp ${POLICY} ${WORK}/policy.yaml`));

  afterAll(() =>
    vm.sh(`
      cp ${WORK}/policy.yaml ${POLICY}; systemctl reload fangate
      systemctl stop 'recipes-*' ${manager}; rm -r ${WATCH} ${WORK}`),
  );

  test("the desktop notice reaches the opener's session, with the file's name as text", async () => {
    await vm.sh(`systemctl start ${manager}`);
    const bus = `DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/${USERS.alice}/bus`;
    const output = await startServer('desktop', NOTICE_SERVER, `--uid=alice --setenv=${bus}`);
    await detectWith([`${RECIPES}/desktop-notice`], HOSTILE_NAME);
    expect(noticesIn(await vm.eventually(`grep summary ${output}`))).toEqual([
      {
        summary: 'Malware found',
        body: `${WATCH}/${HOSTILE_MARKUP}\n${SIGNATURE}\nIt was blocked.`,
      },
    ]);
  });

  test('the webhook posts the detection', async () => {
    const output = await startServer('web', WEB_SERVER);
    await vm.sh(`umask 077; echo http://127.0.0.1:8099/ >${WORK}/url`);
    await detectWith([`${RECIPES}/webhook`, `${WORK}/url`], 'posted');
    const posted = JSON.parse(await vm.eventually(`grep signature ${output}`));
    expect(posted).toMatchObject({ path: `${WATCH}/posted`, signature: SIGNATURE, user: 'alice' });
  });
}
