// Names a filesystem so that it is found again after a remount or a boot, which can change its device.
import type { Coverage } from '../coverage/coverage.js';
import type { Events } from '../model/events.js';
import { latin1Of } from '../model/raw.js';

/** The id of any other type, XFS among them, is made from its device. Its mount point serves. */
const WITH_LASTING_ID = /^(bcachefs|btrfs|ext[234]|tmpfs|zfs)$/;
const MAX_REMEMBERED = 4096;

export interface Home {
  /** `TYPE ID`, or `TYPE MOUNT_POINT`. Empty if it was not known, and then only the device tells. */
  filesystem: string;
  device: string;
}

export class Filesystems {
  /** By device. An event may still be on its way when its filesystem has gone. */
  private readonly lastNames = new Map<string, string>();

  constructor(
    events: Events,
    private readonly coverage: Coverage,
  ) {
    events.on('coverage_checked', () => {
      if (this.lastNames.size > MAX_REMEMBERED) this.lastNames.clear();
      for (const device of coverage.plan.targets.keys())
        this.lastNames.set(device, this.nameOf(device) ?? '');
    });
  }

  homeOn(device: string): Home {
    return { filesystem: this.nameOf(device) ?? this.lastNames.get(device) ?? '', device };
  }

  /** Its device now, if it is watched. */
  find({ filesystem, device }: Home): string | undefined {
    const here = this.nameOf(device);
    if (here !== undefined && (here === filesystem || !filesystem)) return device;
    for (const other of this.coverage.plan.targets.keys())
      if (this.nameOf(other) === filesystem) return other;
    // It may have been mounted elsewhere.
    const [type = '', place = ''] = filesystem.split(' ');
    return place.startsWith('/') && here?.startsWith(`${type} `) ? device : undefined;
  }

  private nameOf(device: string): string | undefined {
    const target = this.coverage.plan.targets.get(device);
    const mark = this.coverage.markOf(device);
    if (!target || !mark || mark.marked.gate.length + mark.marked.listener.length === 0)
      return undefined;
    const lasting = WITH_LASTING_ID.test(target.type) && mark.fsid !== '0';
    return `${target.type} ${lasting ? mark.fsid : latin1Of(target.through.point)}`;
  }
}
