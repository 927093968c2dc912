// Reads the filesystem marks out of what the kernel lists for a fanotify group.

export interface KernelMark {
  device: string;
  events: string[];
}

const EVENT_BITS = {
  open: 0x10000,
  exec: 0x40000,
  read: 0x20000,
  close_write: 0x8,
  heard_open: 0x20,
  heard_exec: 0x1000,
  heard_read: 0x1,
};
const MINOR_BITS = 20;

export function parseMarks(fdinfo: string): KernelMark[] {
  const lines = fdinfo.matchAll(/^fanotify sdev:(\w+) mflags:\w+ mask:(\w+)/gm);
  return [...lines].map(([, sdev = '', mask = '']) => {
    const number = parseInt(sdev, 16);
    return {
      device: `${number >>> MINOR_BITS}:${number % 2 ** MINOR_BITS}`,
      events: Object.entries(EVENT_BITS)
        .filter(([, bit]) => parseInt(mask, 16) & bit)
        .map(([name]) => name),
    };
  });
}

/** One for each device, with the events of all the groups that mark it. */
export function mergeMarks(marks: KernelMark[]): KernelMark[] {
  const byDevice = new Map<string, string[]>();
  for (const { device, events } of marks)
    byDevice.set(device, [...(byDevice.get(device) ?? []), ...events]);
  const names = Object.keys(EVENT_BITS);
  return [...byDevice].map(([device, all]) => ({
    device,
    events: names.filter((name) => all.includes(name)),
  }));
}
