// The part of clamdjs that we use. The package has no types.
declare module 'clamdjs' {
  import type { Readable } from 'node:stream';

  const clamdjs: {
    createScanner(
      host: string,
      port: number,
    ): { scanStream(content: Readable, timeoutMs: number): Promise<string> };
  };
  export default clamdjs;
}
