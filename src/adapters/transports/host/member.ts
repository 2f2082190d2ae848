import { randomBytes } from 'node:crypto';
import { utimesSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { Cancel, Clock, Membership, NodeId } from '../../../core/adapters.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { attempt } from '../../shared/file-system/errno.js';
import { checkedMembership } from '../../shared/membership-calls.js';
import type { ClosableTransport } from '../base.js';
import { DEFAULT_MAX_PEERS, SocketTransport } from '../tcp/transport.js';
import type { Endpoint } from './endpoint.js';
import { namedPipes } from './named-pipes.js';
import { makePrivateFolder } from './private-folder.js';
import { Records } from './records.js';
import { Register } from './register.js';
import { UnixSockets } from './unix-sockets.js';

export const UPKEEP_MS = 60_000;
/** The process id is there for people. The random part is what keeps an id from being used twice. */
const MEMBER_ID = /^\d{1,10}-[0-9a-f]{12}$/;

/** One member's presence in a host fleet's folder: its socket, its use of the records, and its share of the upkeep. */
export class HostMember {
  readonly #makeFolder: () => string;
  readonly #folder: string;
  readonly #register: Register;
  readonly #records: Records;
  readonly #endpoint: Endpoint;
  readonly #transport: SocketTransport;
  #publishing: Promise<void> | undefined;
  #cancelUpkeep: Cancel | undefined;

  static async join(
    parent: string,
    name: string,
    clock: Clock,
  ): Promise<{ transport: ClosableTransport; peers: Membership }> {
    let member: HostMember | undefined;
    try {
      member = new HostMember(() => makePrivateFolder(parent, name), clock);
      await member.#publish();
      // A sandbox may show a list of open sockets that lacks even this member's. Such a list proves nothing.
      if (member.#endpoint.noSocketIsOpen()) member.#records.assumeLoss();
      await member.#endpoint.sweep();
      member.#scheduleUpkeep();
      return { transport: member.#transport, peers: member.#membership() };
    } catch (error) {
      if (member) await member.#transport.close();
      throw explain(parent, error);
    }
  }

  private constructor(makeFolder: () => string, clock: Clock) {
    const id = `${process.pid}-${randomBytes(6).toString('hex')}`;
    this.#makeFolder = makeFolder;
    this.#folder = makeFolder();
    this.#endpoint = process.platform === 'win32' ? namedPipes(this.#folder, id) : new UnixSockets(this.#folder, id);
    this.#register = new Register(this.#folder);
    this.#records = new Records(this.#register, this.#folder);
    this.#records.open(() => this.#endpoint.noSocketIsOpen());
    this.#transport = new SocketTransport({
      id,
      clock,
      maxPeers: DEFAULT_MAX_PEERS,
      background: true,
      credentials: () => ({ id, secret: this.#currentSecret() }),
      connect: (to) => this.#connect(to),
      onClose: () => {
        this.#cancelUpkeep?.();
        this.#endpoint.close();
      },
    });
  }

  #membership(): Membership {
    const records = this.#records;
    const call = async <T>(work: () => T): Promise<T> => {
      if (this.#transport.closed) {
        throw new CoveyError('CLOSED', "the host fleet's transport is closed. Close its caches first.");
      }
      try {
        this.#repair();
        return work();
      } catch (error) {
        throw explain(this.#folder, error);
      }
    };
    const membership = checkedMembership({
      read: (name) => call(() => records.read(name)),
      swap: (name, expected, next) => call(() => records.swap(name, expected, next)),
    });
    // Not enumerable: a copy made by spreading would keep the value `true` after it had stopped being so.
    return Object.defineProperty(membership, 'outlivesMembers', { get: () => !records.afterLoss });
  }

  /** Puts back the folder and the socket if they have been deleted. Throws if the folder is no longer private. */
  #repair(): void {
    if (this.#makeFolder() !== this.#folder) {
      throw new CoveyError(
        'UNAVAILABLE',
        `the link that led to ${this.#folder} now leads elsewhere. Restart the process.`,
      );
    }
    if (this.#endpoint.isPublished()) return;
    this.#publishing ??= outsideCalls(() => this.#publish())
      .catch((error: unknown) => this.#report(error))
      .finally(() => {
        this.#publishing = undefined;
      });
  }

  async #publish(): Promise<void> {
    const server = await this.#endpoint.listen();
    if (!this.#transport.closed) return this.#transport.acceptFrom(server);
    server.close();
    this.#endpoint.close();
  }

  #connect(to: NodeId): Socket | CoveyError {
    if (!MEMBER_ID.test(to)) {
      return new CoveyError(
        'INVALID_ARGUMENT',
        `cannot dial ${show(to)}, which is not the id of a host fleet's member.`,
      );
    }
    try {
      this.#repair();
      return this.#endpoint.connect(to);
    } catch (error) {
      return explain(this.#folder, error);
    }
  }

  /** A register that replaces a deleted one has a new secret. */
  #currentSecret(): string {
    try {
      this.#repair();
      this.#records.refresh();
    } catch (error) {
      this.#report(error);
    }
    return this.#records.secret;
  }

  #scheduleUpkeep(): void {
    const run = (): void => {
      this.#scheduleUpkeep();
      this.#upkeep().catch((error: unknown) => this.#report(error));
    };
    this.#cancelUpkeep = this.#transport.clock.setTimer(UPKEEP_MS, run, { background: true });
  }

  /** A quiet fleet writes nothing, so a cleaner of /tmp would take its files for abandoned unless they were touched. */
  async #upkeep(): Promise<void> {
    this.#repair();
    const now = new Date(this.#transport.clock.wallTime());
    const { revision } = this.#records.refresh();
    for (const path of [this.#folder, ...this.#register.pathsOf(revision), ...this.#endpoint.paths]) {
      attempt(() => utimesSync(path, now, now), 'ENOENT');
    }
    await this.#endpoint.sweep();
  }

  #report(error: unknown): void {
    this.#transport.report(explain(this.#folder, error));
  }
}

function explain(folder: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  const advice = 'Set folder to one on a local disk that this user can write.';
  const text = `the host fleet's folder ${JSON.stringify(folder)} cannot be used (${reasonOf(cause)}). ${advice}`;
  return new CoveyError('UNAVAILABLE', text, { cause });
}
