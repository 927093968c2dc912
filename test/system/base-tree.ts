// Debian root trees for the system tests, made by debootstrap and kept between runs.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { promisify } from 'node:util';

const run = promisify(execFile);

const CACHE = '/var/cache/fangate-test';
const ATTEMPTS = 3;

/** The Debian mirror and the proxy that this machine's apt uses. */
async function aptSettings(): Promise<{ mirror: string; proxy: string | undefined }> {
  const format = '$(REPO_URI)';
  const targets = await run('apt-get', ['indextargets', '--format', format, 'Label: Debian']);
  const config = await run('apt-config', ['dump', '--format', '%v%n', 'Acquire::http::Proxy']);
  return {
    mirror: /^https?:\S+/m.exec(targets.stdout)?.[0] ?? 'http://deb.debian.org/debian',
    proxy: /^http\S+/.exec(config.stdout)?.[0] ?? process.env['http_proxy'],
  };
}

/** The oldest release that can load an addon which was linked here. FANGATE_TEST_SUITE overrides. */
async function release(): Promise<string> {
  const { stdout } = await run('getconf', ['GNU_LIBC_VERSION']);
  const fitting = Number(stdout.split('.')[1]) <= 36 ? 'bookworm' : 'trixie';
  return process.env['FANGATE_TEST_SUITE'] ?? fitting;
}

/** The path of a minimal tree that also has `packages`. It is shared: copy it to change it. */
export async function baseTree(packages: string[] = []): Promise<string> {
  const include = packages.length > 0 ? [`--include=${packages.join(',')}`] : [];
  const suite = await release();
  const recipe = ['--variant=minbase', ...include, suite];
  const key = createHash('sha256').update(recipe.join(' ')).digest('hex').slice(0, 12);
  const tree = `${CACHE}/${suite}-${key}`;
  await mkdir(CACHE, { recursive: true });
  for (let attempt = 1; !existsSync(tree); attempt++) {
    try {
      await bootstrap(recipe, tree);
    } catch (error) {
      // A download can fail once.
      if (attempt === ATTEMPTS) throw error;
    }
  }
  return tree;
}

async function bootstrap(recipe: string[], tree: string): Promise<void> {
  const { mirror, proxy } = await aptSettings();
  const draft = await mkdtemp(`${tree}.draft-`);
  try {
    // debootstrap mounts /proc and /sys in the tree. In a namespace, they cannot outlive it.
    await run('unshare', ['--mount', 'timeout', '1200', 'debootstrap', ...recipe, draft, mirror], {
      env: { ...process.env, ...(proxy && { http_proxy: proxy }) },
    }).catch((error: Error & { stdout: string }) => {
      throw new Error(`${error.message}\n${error.stdout.slice(-2000)}`);
    });
    await run('find', [`${draft}/var/cache/apt/archives`, '-name', '*.deb', '-delete']);
    await chmod(draft, 0o755);
    if (!existsSync(tree)) await rename(draft, tree);
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}
