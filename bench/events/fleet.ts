import { type Cache, type CacheOptions, createCache, type Membership } from 'covey-cache';
import { type Host, Simulation } from 'covey-cache/testing';
import { zipfDraws } from '../zipf-draws.js';

const KEYS = 2000;
const CALL_GAP_MS = 2.5;
const WRITE_SHARE = 0.01;
const SOURCE_MS = 10;
const ENGINE_ROUND_TRIP_MS = 5;

/** One call of the application's. A call that was lost with its process has no `ms`. */
export interface Call {
  readonly at: number;
  readonly write: boolean;
  ms?: number;
  failed?: boolean;
  stale?: boolean;
}

interface Member {
  readonly host: Host;
  readonly cache: Cache<number>;
}

/** Real caches on an engine, in virtual time and with the default options, under steady traffic. */
export class LiveFleet {
  readonly simulation = new Simulation({ network: { latencyMs: 0.5 }, invariants: false });
  readonly calls: Call[] = [];
  /** When each load began, and when each write to the engine landed. */
  readonly loads: number[] = [];
  readonly swaps: number[] = [];
  engineDown = false;
  readonly #options: CacheOptions<number>;
  readonly #draw = zipfDraws(KEYS, this.simulation.random);
  /** Oldest first. */
  readonly #members: Member[] = [];
  /** For each key: its version at the source, and the latest whose invalidation has resolved. */
  readonly #versions = new Uint32Array(KEYS);
  readonly #invalidated = new Uint32Array(KEYS);
  #record: string | undefined;
  #started = 0;

  constructor(options: CacheOptions<number>) {
    this.#options = options;
  }

  start(): void {
    const host = this.simulation.start(`node-${this.#started++}`);
    const load = async (key: string): Promise<number | undefined> => {
      const version = this.#versions[Number(key)];
      this.loads.push(this.simulation.now);
      await host.sleep(SOURCE_MS);
      return version;
    };
    const cache = host.adopt(createCache({ ...host.options, ...this.#options, peers: this.#engineFor(host), load }));
    this.#members.push({ host, cache: cache.on('state', () => undefined) });
  }

  /** Ends the oldest process without a word. */
  kill(): void {
    this.simulation.crash((this.#members.shift() as Member).host.id);
  }

  /** Ends the oldest process as a deploy does: it gets no more requests, finishes those that it has, and closes. */
  stop(): void {
    const { host, cache } = this.#members.shift() as Member;
    void host.sleep(500).then(() => cache.close());
  }

  async traffic(durationMs: number): Promise<void> {
    for (const end = this.simulation.now + durationMs; this.simulation.now < end; ) {
      void this.#call();
      await this.simulation.run(CALL_GAP_MS);
    }
  }

  async #call(): Promise<void> {
    const { simulation } = this;
    const { cache } = this.#members[Math.floor(simulation.random() * this.#members.length)] as Member;
    const call: Call = { at: simulation.now, write: simulation.random() < WRITE_SHARE };
    const key = this.#draw();
    this.calls.push(call);
    try {
      if (call.write) await this.#write(cache, key);
      else {
        const least = this.#invalidated[key] as number;
        call.stale = ((await cache.get(`${key}`)) as number) < least;
      }
    } catch {
      call.failed = true;
    }
    call.ms = simulation.now - call.at;
  }

  async #write(cache: Cache<number>, key: number): Promise<void> {
    const version = (this.#versions[key] as number) + 1;
    this.#versions[key] = version;
    await cache.invalidate(`${key}`);
    this.#invalidated[key] = Math.max(version, this.#invalidated[key] as number);
  }

  #engineFor(host: Host): Membership {
    const request = async (apply: () => void): Promise<string | undefined> => {
      await host.sleep(ENGINE_ROUND_TRIP_MS / 2);
      if (this.engineDown) return new Promise(() => undefined);
      apply();
      const record = this.#record;
      await host.sleep(ENGINE_ROUND_TRIP_MS / 2);
      return record;
    };
    return {
      read: () => request(() => undefined),
      swap: (_fleet, expected, next) =>
        request(() => {
          if (this.#record !== expected) return;
          this.#record = next;
          this.swaps.push(this.simulation.now);
        }),
    };
  }
}
