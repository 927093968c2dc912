// `fangate sweep`: scans the watches through the daemon.
export function run(): Promise<number> {
  return Promise.reject(new Error('This command is not built yet.'));
}
