import type { Abortable } from '../../../core/adapters.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { CallContext } from '../../../runtime/call-context.js';
import type { ResultOf } from '../../../runtime/driver.js';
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

/** Streams bundles out of and into a store. The machine picks the files. */
export class Bundles {
  readonly #origin: string;
  readonly #io: Io;
  readonly #call: Call;
  #exports = 0;

  constructor(origin: string, io: Io, call: Call) {
    this.#origin = origin;
    this.#io = io;
    this.#call = call;
  }

  async *export(paths: readonly string[], options: BundleOptions): AsyncGenerator<Uint8Array> {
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

  async import(source: Source, options: BundleOptions): Promise<{ imported: readonly string[] }> {
    const { entries, plan } = await this.#io.track(this.#stage(source, options));
    // The commit does not take the caller's signal. It runs to its end, so the caller always learns what was imported.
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
