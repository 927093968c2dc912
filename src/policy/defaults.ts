// The defaults that a command needs before it has loaded the schema, or without a valid policy.

export const DEFAULT_POLICY_FILE = '/etc/fangate/policy.yaml';
export const DEFAULT_CONTROL_SOCKET = '/run/fangate/control.sock';
/** Under state.directory. */
export const HISTORY_DIRECTORY = 'history';

/** NAME.d for NAME.yaml and NAME.yml. Any other name is kept whole. */
export function dropInDirectoryOf(file: string): string {
  return `${file.replace(/(?<=[^/])\.ya?ml$/, '')}.d`;
}
