import { reasonOf, show } from '../../../core/errors.js';
import type { MountId } from '../mounts.js';
import { type MountStatus, shortProblem } from '../status.js';

/** One failure may be one file's. This many in a row are the origin's. */
const UNREACHABLE_AFTER = 3;

/** How this edge's own requests to each origin have fared since the last one that succeeded. */
export class OriginHealth {
  readonly #failing = new Map<string, { readonly failures: number; readonly problem: string }>();

  onSuccess(mount: MountId): void {
    this.#failing.delete(mount.path);
  }

  /** Returns whether it is the first failure in a row. */
  onFailure(mount: MountId, path: string, error: unknown): boolean {
    const failures = 1 + (this.#failing.get(mount.path)?.failures ?? 0);
    this.#failing.set(mount.path, { failures, problem: shortProblem(`${show(path)}: ${reasonOf(error)}`) });
    return failures === 1;
  }

  /** Adds that to what the directory server has reported, if it has. */
  statusOf(mount: MountId, reported: MountStatus | undefined): MountStatus {
    const { path, rules } = mount;
    const status: MountStatus = { path, state: 'ok', failures: 0, ...reported, listings: rules.listings };
    const own = this.#failing.get(path);
    if (!own) return status;
    const lesser = status.state === 'ok' ? 'degraded' : status.state;
    const state = own.failures >= UNREACHABLE_AFTER ? 'unreachable' : lesser;
    return { ...status, state, failures: status.failures + own.failures, problem: own.problem };
  }
}
