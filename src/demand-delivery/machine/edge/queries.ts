import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { checkPath, isWithin } from '../../../core/paths.js';
import type { Message } from '../../messages.js';
import type { MountId } from '../mounts.js';
import { nearest } from '../tree/lookup.js';
import { exactInfo, list, locate } from './catalog.js';
import type { Fetches } from './fetches.js';
import type { EdgeInput } from './inputs.js';
import type { EdgeResults } from './outputs.js';
import type { EdgeParts } from './parts.js';

type Query = Extract<EdgeInput, { type: 'stat' | 'list' | 'refresh' | 'purge' }>;

/** The calls that are about a path and move no content. */
export class Queries {
  readonly #parts: EdgeParts;
  readonly #fetches: Fetches;
  readonly #waiting = new Set<CallId>();

  constructor(parts: EdgeParts, fetches: Fetches) {
    this.#parts = parts;
    this.#fetches = fetches;
  }

  onQuery(query: Query): void {
    const { step, readiness } = this.#parts;
    try {
      checkPath(query.path);
    } catch (error) {
      step.reject(query.call, error);
      return;
    }
    readiness.wait(query.call, () => this.#begin(query));
  }

  cancel(call: CallId): void {
    this.#waiting.delete(call);
  }

  /** Another edge has seen a change, or an operator has asked it for a refresh or a purge. */
  onChanged({ path, cause }: Message<'changed'>): void {
    if (cause !== 'seen') this.#renew(path, cause);
    for (const mount of this.#mountsAt(path)) this.#parts.generations.onChange(mount, 'another');
  }

  #begin({ type, call, path }: Query): void {
    const parts = this.#parts;
    const { step } = parts;
    this.#waiting.add(call);
    const reject = (error: unknown): void => void (this.#waiting.delete(call) && step.reject(call, error));
    const resolve = (value: EdgeResults[Query['type']]): void =>
      void (this.#waiting.delete(call) && step.resolve(call, type, value));
    if (type === 'list') list(parts, path, { resolve, reject });
    else if (type === 'stat') {
      locate(parts, path, 'exact', {
        reject,
        resolve: (info) => resolve(info && ((info.kind === 'file' && exactInfo(parts, step.now, info)) || { ...info })),
      });
    } else if (this.#mountsAt(path).length === 0) reject(new CoveyError('NOT_FOUND', `${show(path)} is in no mount.`));
    else this.#refresh(path, type, () => resolve(undefined));
  }

  #refresh(path: string, cause: 'refresh' | 'purge', next: () => void): void {
    const { generations, rechecks, replica } = this.#parts;
    const mounts = this.#mountsAt(path);
    generations.tellEdges(path, cause);
    this.#renew(path, cause);
    for (const mount of mounts) generations.onRefresh(mount);
    const own = mounts.find((mount) => mount.rules.listings && isWithin(path, mount.path));
    const entry = nearest(replica.tree, path);
    if (own && entry && entry.kind !== 'file') rechecks.askForFolder(own, entry.path, next);
    else next();
  }

  #renew(directory: string, cause: 'refresh' | 'purge'): void {
    const { index, hints, answers } = this.#parts;
    if (cause === 'refresh') {
      index.doubtWithin(directory);
      return;
    }
    for (const path of index.paths) if (isWithin(path, directory)) index.drop(path);
    hints.forgetWithin(directory);
    answers.forgetWithin(directory);
    this.#fetches.disown(directory);
  }

  #mountsAt(path: string): MountId[] {
    return this.#parts.settings.mounts.filter((mount) => isWithin(path, mount.path) || isWithin(mount.path, path));
  }
}
