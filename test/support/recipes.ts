// What the tests of the notify recipes share, here and in the VM.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './project.js';

/** Something for a shell, systemd, notify-send's escapes, markup and JSON each to misread. */
export const HOSTILE_NAME = '-u $HOME ${USER} $(id) `id` %h %% \\074 <a href="x">&amp; é\'\n;';
/** As a notice's markup must have it, to show what the log does. */
export const HOSTILE_MARKUP =
  '-u $HOME ${USER} $(id) `id` %h %% \\\\074 &lt;a href="x"&gt;&amp;amp; é\'\\x0a;';

export const NOTICE_SERVER = readFileSync(join(PROJECT, 'test/support/notice-server.py'), 'utf8');

/** The notices in that server's output. */
export function noticesIn(output: string): { summary: string; body: string }[] {
  return (output.match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
}
