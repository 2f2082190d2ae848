import PQueue from 'p-queue';
import type { Cancel } from '../../../core/adapters.js';
import { CoveyError, closedError } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import type { EdgeWantedBytes } from '../../machine/edge/inputs.js';
import { type Mount, mountOf } from '../mounts.js';
import type { ContentContext } from './content-context.js';
import { type Cursor, Fill, LOOKAHEAD_PIECES } from './fill.js';

/** Per mount, so that an origin that hangs holds up no other. Further fetches wait their turn. */
const FETCHES_AT_ONCE = 32;
const MAX_FETCHES = 10_000;
/** Beyond this many fetches that wait for slow readers, the one that has waited longest lets go of its source. */
const MAX_PAUSED = 128;
/** The share of `timeoutMs` for which a fetch waits to begin before it suspects stalled readers. */
const STALL_SHARE = 1 / 4;

/** An edge's fetches in progress, shared among the readers that want the same bytes. */
export class Fills {
  /** Ids name blobs, so they go on from the highest in the store. */
  lastId = 0;
  readonly #context: ContentContext;
  readonly #maxBytes: number;
  readonly #mounts: readonly (Mount & { readonly turns: PQueue })[];
  readonly #byId = new Map<number, Fill>();
  readonly #wholeByPath = new Map<string, Set<Fill>>();
  /** Since when each has waited for its readers, longest first. */
  readonly #paused = new Map<Fill, number>();

  constructor(context: ContentContext, mounts: readonly Mount[], maxBytes: number) {
    this.#context = context;
    this.#maxBytes = maxBytes;
    this.#mounts = mounts.map((mount) => ({ ...mount, turns: new PQueue({ concurrency: FETCHES_AT_ONCE }) }));
  }

  get(id: number): Fill | undefined {
    return this.#byId.get(id);
  }

  /** A fetch of the whole file if one is near the cursor or worth starting, and otherwise one of just that range. */
  shared(file: FileInfo, cursor: Cursor): Fill {
    const { path, version, size } = file;
    for (const fill of this.#wholeByPath.get(path) ?? []) {
      if ((fill.want.version === version || fill.info?.version === version) && fill.covers(cursor.offset)) return fill;
    }
    const nearStart = cursor.offset <= LOOKAHEAD_PIECES * this.#context.pieceBytes;
    const isWhole = cursor.offset === 0 && cursor.end >= size;
    if (!isWhole && !(nearStart && size <= this.#maxBytes)) return this.own(file, cursor);
    return this.#start({ path, version, start: 0, whole: true });
  }

  /** A fetch for one reader, which is not stored. */
  own({ path, version }: FileInfo, { offset, end }: Cursor): Fill {
    return this.#start({ path, version, start: offset, end: Number.isFinite(end) ? end : undefined, whole: false });
  }

  /** Files that have arrived in full are still stored. */
  async close(): Promise<void> {
    const fills = [...this.#byId.values()];
    for (const fill of fills) fill.stop(closedError());
    await Promise.all(fills.map((fill) => fill.ended));
  }

  #start(want: Omit<EdgeWantedBytes, 'origin'>): Fill {
    const mount = mountOf(this.#mounts, want.path);
    if (!mount || this.#context.driver.closed) throw closedError();
    if (this.#byId.size >= MAX_FETCHES) {
      throw new CoveyError('OVERLOADED', `this edge is already fetching ${MAX_FETCHES} files. Try again later.`);
    }
    const host = { takeTurn: () => takeTurn(mount.turns), onPause: (fill: Fill) => this.#onPause(fill) };
    const fill = new Fill(this.#context, host, ++this.lastId, mount, { ...want, origin: mount.origin.id });
    const { path } = want;
    this.#byId.set(fill.id, fill);
    if (want.whole) this.#wholeByPath.set(path, (this.#wholeByPath.get(path) ?? new Set<Fill>()).add(fill));
    const { clock, timeoutMs } = this.#context;
    const cancel = clock.setTimer(STALL_SHARE * timeoutMs, () => {
      if (!fill.info) this.#releaseStalled(mount.origin.id);
    });
    void fill.ended.then(() => {
      cancel();
      this.#byId.delete(fill.id);
      const others = this.#wholeByPath.get(path);
      if (others?.delete(fill) && others.size === 0) this.#wholeByPath.delete(path);
    });
    return fill;
  }

  /** An origin may have only a few connections, and readers that take nothing must not keep them from others. */
  #releaseStalled(origin: string): void {
    const { clock, timeoutMs } = this.#context;
    const before = clock.now() - (STALL_SHARE * timeoutMs) / 2;
    for (const [fill, since] of this.#paused) if (since <= before && fill.want.origin === origin) fill.abandon();
  }

  #onPause(fill: Fill): Cancel {
    const [longest] = this.#paused.keys();
    if (longest && this.#paused.size >= MAX_PAUSED) {
      this.#paused.delete(longest);
      longest.abandon();
    }
    this.#paused.set(fill, this.#context.clock.now());
    return () => this.#paused.delete(fill);
  }
}

function takeTurn(turns: PQueue): Promise<Cancel> {
  return new Promise((begin) => void turns.add(() => new Promise<void>((end) => begin(end))));
}
