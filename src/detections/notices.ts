// The notices that wait for the notify command. Repeats wait apart, so that they delay no news.

/** As much as the log keeps for a reader that has stopped: about 12,000 ordinary notices. */
const MAX_CHARACTERS = 4 * 1024 * 1024;

export interface Notice {
  command: string[];
  fields: Record<string, unknown>;
  /** How many detections it stands for. */
  count: number;
}

/** First in, first out. A notice joins one with the same key that is still waiting. */
export class Notices {
  private readonly waiting = new Map<string, { notice: Notice; characters: number }>();
  private characters = 0;

  constructor(private readonly limit: number) {}

  /** False if there is no room. */
  add(key: string, notice: Notice): boolean {
    const same = this.waiting.get(key);
    if (same) {
      same.notice = { ...notice, count: same.notice.count + notice.count };
      return true;
    }
    if (this.waiting.size >= this.limit || this.characters >= MAX_CHARACTERS) return false;
    const characters = JSON.stringify(notice.fields).length;
    this.characters += characters;
    this.waiting.set(key, { notice, characters });
    return true;
  }

  take(): Notice | undefined {
    for (const [key, { notice, characters }] of this.waiting) {
      this.waiting.delete(key);
      this.characters -= characters;
      return notice;
    }
    return undefined;
  }

  /** Gives the number of detections that were waiting. */
  clear(): number {
    let count = 0;
    for (let notice = this.take(); notice; notice = this.take()) count += notice.count;
    return count;
  }
}
