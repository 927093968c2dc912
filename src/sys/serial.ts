/** Runs jobs one after another, whether or not the earlier ones fail. */
export class Serial {
  private last: Promise<unknown> = Promise.resolve();
  private waiting: Promise<void> | undefined;

  run<T>(job: () => Promise<T>): Promise<T> {
    const result = this.last.then(job);
    this.last = result.catch(() => undefined);
    return result;
  }

  /** For a job that is the same each time: calls that come before it begins share one run. */
  runOnce(job: () => Promise<void>): Promise<void> {
    return (this.waiting ??= this.run(() => {
      this.waiting = undefined;
      return job();
    }));
  }
}
