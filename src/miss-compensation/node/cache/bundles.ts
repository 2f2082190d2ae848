import type { Abortable, Clock } from '../../../core/adapters.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { CallContext } from '../../../runtime/call-context.js';
import type { ResultOf } from '../../../runtime/driver.js';
import { unlessAborted, within } from '../../../runtime/timeout.js';
import type { BundleOptions } from '../../api.js';
import type { BundleEntry } from '../../bundle/manifest.js';
import { BundleReader } from '../../bundle/read.js';
import { writeBundle } from '../../bundle/write.js';
import { DamagedCopy } from '../../errors.js';
import type { ExportPlan, ImportPlan } from '../../machine/cache/bundling.js';
import type { OfflineOperation } from '../../machine/cache/inputs.js';
import type { MissCompensationResults } from '../../machine/cache/outputs.js';
import { Stage } from './bundle-stage.js';
import type { Io } from './io.js';

/** Makes a call of the machine's. */
type Call = <Command extends OfflineOperation & { readonly call: CallId }>(
  options: Abortable | undefined,
  command: (call: CallId) => Command,
) => Promise<ResultOf<MissCompensationResults, Command>>;
type Source = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** How long an aborted call waits for its own tidying up. On a slow or hung store, that goes on in the background. */
const TIDY_UP_MS = 100;

/** Streams bundles out of and into a store. The machine picks the files. */
export class Bundles {
  readonly #origin: string;
  readonly #io: Io;
  readonly #clock: Clock;
  readonly #call: Call;
  #exports = 0;

  constructor(origin: string, io: Io, clock: Clock, call: Call) {
    this.#origin = origin;
    this.#io = io;
    this.#clock = clock;
    this.#call = call;
  }

  async *export(paths: readonly string[], options: BundleOptions): AsyncGenerator<Uint8Array> {
    const chunks = this.#export(paths, options);
    let next: IteratorResult<Uint8Array> | undefined;
    try {
      for (;;) {
        next = undefined;
        next = await this.#heed(options.signal, chunks.next());
        if (next.done) return;
        yield next.value;
      }
    } finally {
      // The end of a generator waits behind a step that hangs, and that step has had its time.
      if (next) await this.#heed(options.signal, chunks.return(undefined));
      else cancelStream(chunks);
    }
  }

  import(source: Source, options: BundleOptions): Promise<{ imported: readonly string[] }> {
    return this.#heed(options.signal, this.#import(source, options));
  }

  /** Settles as `work` does, but rejects with the signal's reason if `work` outlasts an abort by `TIDY_UP_MS`. */
  async #heed<T>(signal: AbortSignal | undefined, work: Promise<T>): Promise<T> {
    try {
      return await unlessAborted(work, signal);
    } catch (error) {
      if (!signal?.aborted) throw error;
      return within({ clock: this.#clock, limitMs: TIDY_UP_MS, timeout: () => signal.reason }, () => work);
    }
  }

  async *#export(paths: readonly string[], options: BundleOptions): AsyncGenerator<Uint8Array> {
    const bundle = ++this.#exports;
    let plan: ExportPlan | undefined;
    let damaged: { path: string; blob: string } | undefined;
    const blobOf = (path: string): string => plan?.blobs.get(path) ?? '';
    try {
      plan = await this.#call(options, (call) => ({ type: 'plan-export', call, bundle, paths }));
      const { entries, skipped } = plan;
      for (const each of skipped) options.onSkip?.(each);
      const open = ({ path, size }: BundleEntry): Source => this.#io.storeIo.stream({ blob: blobOf(path), size });
      for await (const chunk of writeBundle({ origin: this.#origin, entries }, open, options.onProgress)) {
        options.signal?.throwIfAborted();
        yield chunk;
      }
    } catch (error) {
      if (error instanceof DamagedCopy) damaged = { path: error.path, blob: blobOf(error.path) };
      throw error;
    } finally {
      // `end-export` fails only in a cache that has closed or never opened, and such a cache holds nothing for the
      // export.
      await this.#call(undefined, (call) => ({ type: 'end-export', call, bundle, damaged })).catch(() => undefined);
    }
  }

  async #import(source: Source, options: BundleOptions): Promise<{ imported: readonly string[] }> {
    const { entries, plan } = await this.#io.track(this.#stage(source, options));
    // The commit does not take the caller's signal. It runs to its end, so that no staged blob is left unnamed.
    const late = await this.#call(undefined, (call) => ({ type: 'commit-import', call, entries, staged: plan.blobs }));
    for (const each of [...plan.skipped, ...late]) options.onSkip?.(each);
    const lost = new Set(late.map(({ path }) => path));
    return { imported: [...plan.blobs.keys()].filter((path) => !lost.has(path)) };
  }

  #stage(source: Source, options: BundleOptions): Promise<{ entries: readonly BundleEntry[]; plan: ImportPlan }> {
    return this.#io.watchdogs.during({ signal: options.signal }, async (watchdog) => {
      const chunks = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();

      let stage: Stage | undefined;
      try {
        const reader = new BundleReader(() => watchdog.wait(() => chunks.next()));
        const manifest = await reader.manifest();
        this.#checkOrigin(manifest.origin);
        const plan = await this.#call(options, (call) => ({ type: 'plan-import', call, entries: manifest.entries }));
        stage = new Stage(this.#io, plan.blobs);
        await reader.files(manifest, stage.take.bind(stage), options.onProgress);
        await stage.finish();
        watchdog.signal.throwIfAborted();
        return { entries: manifest.entries, plan };
      } catch (error) {
        cancelStream(chunks);
        await stage?.discard();
        throw error;
      }
    });
  }

  #checkOrigin(origin: string): void {
    if (origin === this.#origin) return;
    const text = `the bundle holds files of the origin ${show(origin)}, not ${show(this.#origin)}.`;
    throw new CoveyError('CORRUPT', `${text} If they are one tree, give it the same id on both machines.`);
  }
}

/** Runs a generator in `context`. Left alone, it would run in the async context of whoever reads from it. */
export function iterateIn<T>(context: CallContext, generator: AsyncGenerator<T>): AsyncIterableIterator<T> {
  const iterator: AsyncIterableIterator<T> = {
    [Symbol.asyncIterator]: () => iterator,
    next: () => context.runInAsyncScope(() => generator.next()),
    return: (value) => context.runInAsyncScope(() => generator.return(value)),
    throw: (error) => context.runInAsyncScope(() => generator.throw(error)),
  };
  return iterator;
}
