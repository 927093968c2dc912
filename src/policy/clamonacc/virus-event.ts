// Turns clamd's VirusEvent into the notify command, and says where that will fail under fangate's unit.
import { basename } from 'node:path';
import { whyUnreadable } from '../../model/printable.js';
import type { ClamdOptions } from '../clamd-conf.js';
import { readText } from '../read-text.js';
import { quote } from '../suggest.js';
import { kindOf } from './disk.js';
import type { Draft } from './draft.js';

const CHANGES_USER =
  /(?<![\w.$-])(sudo|su|runuser|setpriv|pkexec|doas|gosu|su-exec|chpst|setuidgid|set(?:e|re|res)?uid)(?=[\s("'])/;
const NEEDS_DESKTOP = /(?<![\w-])(notify-send|zenity|kdialog)(?![\w-])/;
const RECIPE = 'For a desktop notice, use config/recipes/desktop-notice: see docs/recipes.md.';

/** Has the shell expand the signature's name where clamd pasted it in, whatever quotes stand around it. */
function expandVirusName(command: string): string {
  const variable = '${CLAM_VIRUSEVENT_VIRUSNAME}';
  return command.replace(/\\[^%]|'[^']*'|"(?:\\.|[^"\\])*"|%v/g, (part) => {
    const expansion = part.startsWith('"')
      ? variable
      : part.startsWith("'")
        ? `'"${variable}"'`
        : `"${variable}"`;
    return part.split('%v').join(expansion);
  });
}

/** The command, and the text of each script that it names, by what to call it in a note. */
async function sourcesOf(command: string, draft: Draft): Promise<Map<string, string>> {
  const sources = new Map([['VirusEvent', command]]);
  // A file that the command writes to is no script.
  const words = command.replace(/>+\s*\S+/g, '').match(/"[^"]*"|'[^']*'|[^\s;|&()<]+/g) ?? [];
  for (const [at, word] of words.entries()) {
    const path = word.replace(/^["']|["']$/g, '');
    if (!path.startsWith('/') || (at > 0 && (await kindOf(path)) !== 'file')) continue;
    try {
      if ((await kindOf(path)) !== 'other') sources.set(quote(path), await readText(path));
    } catch (error) {
      // An error with no number is a program that is not text.
      if (!(error instanceof Error && 'errno' in error)) continue;
      draft.note(
        'notify',
        `Cannot read ${quote(path)} (${whyUnreadable(error)}), so see for yourself that ${basename(path)} does not change user.`,
      );
    }
  }
  return sources;
}

async function noteFailures(command: string, draft: Draft): Promise<void> {
  for (const [name, text] of await sourcesOf(command, draft)) {
    const code = text.replace(/^[ \t]*#.*/gm, '');
    const [changer, notice] = [CHANGES_USER, NEEDS_DESKTOP].map((form) => form.exec(code)?.[1]);
    if (changer) {
      draft.weaker(
        'notify',
        `${name} changes user with ${changer}, which fails under fangate.service. ${RECIPE}`,
      );
    } else if (notice && !code.includes('systemd-run')) {
      draft.weaker(
        'notify',
        `${name} calls ${notice}, which reaches no desktop from fangate.service. ${RECIPE}`,
      );
    }
  }
}

export async function importVirusEvent(conf: ClamdOptions, draft: Draft): Promise<void> {
  const [option] = conf.all('VirusEvent');
  if (!option) return;
  // The shell knows best which # starts a comment.
  const command = option.readings?.whole ?? option.value;
  draft.set('notify.command', ['/bin/sh', '-c', expandVirusName(command)]);
  draft.note(
    'notify',
    "From VirusEvent. It runs after the answer, for 60s at most, with CLAM_VIRUSEVENT_FILENAME and CLAM_VIRUSEVENT_VIRUSNAME set. Remove VirusEvent from clamd.conf, or it runs twice and clamd's run delays the opener; finds by clamd's other clients then run nothing.",
  );
  draft.wider(
    'notify',
    "It now runs as root, not as clamd's user. Under fangate.service it cannot change user, and set-uid programs, some mailers among them, gain nothing: docs/recipes.md shows the way round.",
  );
  if (option.readings)
    draft.note(
      'notify',
      'ClamAV 1.5 ends the command at its first #. Here the shell gets all of it.',
    );
  if (command.includes('%f'))
    draft.note('notify', '%f is not replaced: use "$CLAM_VIRUSEVENT_FILENAME".');
  await noteFailures(command, draft);
}
