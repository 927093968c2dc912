declare module 'systemd-notify' {
  /** Runs the systemd-notify program, and rejects if that is missing or fails. */
  export default function notify(options: { ready?: boolean; status?: string }): Promise<object>;
}
