import { seededRandom } from '../../src/core/hash.js';
import { Simulation } from '../../src/testing/simulation.js';

export const LOCAL_TICKS = 1;
export const WIDE_TICKS = 100;
export const FILE_TICKS = 10;
export const FILES = 20;

export interface Setup {
  readonly sites: number;
  readonly clientsPerSite: number;
  /** The chance that a client uses the same file again. */
  readonly locality: number;
  /** The chance that an access only reads. */
  readonly readRatio: number;
  readonly warmUpTicks: number;
  readonly ticks: number;
  readonly seed: number;
}

export interface Tally {
  /** By site. A close that was superseded is no access. */
  accesses: number[];
  superseded: number;
  localMessages: number;
  wideMessages: number;
  /** Only the shipped protocol has a link. These are all of its frames, and those without a protocol message. */
  wideFrames: number;
  wideLinkFrames: number;
  localLinkFrames: number;
}

/** Opens a file, reads it, perhaps writes it, and closes it. False if the close was superseded. */
export type Access = (client: Process, file: number, write: boolean) => Promise<boolean>;
export type System = (world: World) => Access | Promise<Access>;

/** A server or a client. It does one thing at a time. */
export interface Process {
  readonly id: string;
  readonly site: number;
  busyUntil: number;
}

/** The paper's machine room, in which a tick is a virtual millisecond. Every system runs in it under the same rules. */
export class World {
  readonly simulation: Simulation;
  readonly servers: Process[] = [];
  readonly clients: Process[] = [];
  readonly processes = new Map<string, Process>();
  tally: Tally;

  constructor({ sites, clientsPerSite, seed }: Setup) {
    const latencyMs = (from: string, to: string): number => (this.isWide(from, to) ? WIDE_TICKS : LOCAL_TICKS);
    this.simulation = new Simulation({ seed, invariants: false, network: { latencyMs } });
    for (let site = 0; site < sites; site++) {
      this.servers.push({ id: `s${site}`, site, busyUntil: 0 });
      for (let n = 0; n < clientsPerSite; n++) this.clients.push({ id: `s${site}c${n}`, site, busyUntil: 0 });
    }
    for (const process of [...this.servers, ...this.clients]) this.processes.set(process.id, process);
    this.tally = emptyTally(sites);
  }

  isWide(from: string, to: string): boolean {
    return this.processes.get(from)?.site !== this.processes.get(to)?.site;
  }

  /** The server that a file belongs to in the baselines, and at whose site it starts in the others. */
  homeOf(file: number): Process {
    return this.servers[file % this.servers.length] as Process;
  }

  /** Gives a process work, behind what it already has. */
  occupy(process: Process, ticks: number, done: () => void): void {
    const { simulation } = this;
    process.busyUntil = Math.max(process.busyUntil, simulation.now) + ticks;
    simulation.schedule(process.busyUntil - simulation.now, done);
  }

  count(from: string, to: string): void {
    this.tally[this.isWide(from, to) ? 'wideMessages' : 'localMessages']++;
  }

  /** A baseline's message. Resolves when its receiver has handled it. */
  send(from: Process, to: Process, ticks = 1): Promise<void> {
    this.count(from.id, to.id);
    const delay = from.site === to.site ? LOCAL_TICKS : WIDE_TICKS;
    return new Promise((resolve) => this.simulation.schedule(delay, () => this.occupy(to, ticks, resolve)));
  }
}

/** Each client starts its next access as soon as the last is over. Taking the request costs it a tick. */
export async function measure(system: System, setup: Setup): Promise<Tally> {
  const world = new World(setup);
  const { simulation } = world;
  const access = await simulation.until(Promise.resolve(system(world)));
  const work = async (client: Process, random: () => number): Promise<never> => {
    for (let file = Math.floor(random() * FILES); ; ) {
      await new Promise<void>((resolve) => world.occupy(client, 1, resolve));
      const done = await access(client, file, random() >= setup.readRatio);
      if (done) world.tally.accesses[client.site] = (world.tally.accesses[client.site] ?? 0) + 1;
      else world.tally.superseded++;
      if (random() >= setup.locality) file = (file + 1 + Math.floor(random() * (FILES - 1))) % FILES;
    }
  };
  world.clients.forEach((client, index) => {
    work(client, seededRandom(setup.seed * 1000 + index)).catch((error) => simulation.fail(error));
  });
  await simulation.run(setup.warmUpTicks);
  world.tally = emptyTally(setup.sites);
  await simulation.run(setup.ticks);
  return world.tally;
}

export function totalOf({ accesses }: Tally): number {
  return accesses.reduce((sum, count) => sum + count, 0);
}

export function emptyTally(sites: number): Tally {
  const messages = { localMessages: 0, wideMessages: 0, wideFrames: 0, wideLinkFrames: 0, localLinkFrames: 0 };
  return { accesses: Array.from({ length: sites }, () => 0), superseded: 0, ...messages };
}
