// `fangate history`: shows past detections and audit events.
export function run(): Promise<number> {
  return Promise.reject(new Error('This command is not built yet.'));
}
