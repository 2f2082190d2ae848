import type { EventEmitter } from 'eventemitter3';
import type { Abortable, NodeId, NodeOptions, Service } from '../../core/adapters.js';
import {
  checkChoice,
  checkFunction,
  checkInteger,
  checkMethods,
  checkNumber,
  checkOptions,
  invalid,
} from '../../core/arguments.js';
import { checkNodeId } from '../../core/settings.js';
import { type Driver, legacyDriver } from '../../runtime/driver.js';
import { commonEvents, NodeService } from '../../runtime/legacy-node.js';
import type { NodeEvents } from '../../runtime/node-events.js';
import { NODE_OPTIONS, nodeSettings } from '../../runtime/node-settings.js';
import { checkScope } from '../machine/checked-protocol.js';
import type { ActiveNodeCommand, ServeOutput } from '../machine/inputs.js';
import { ActiveNodeCache, type ActiveNodeStats } from '../machine/machine.js';
import type { KeyScope, PathProtocol } from '../machine/path-protocol.js';
import type { Tuning } from '../machine/tuning.js';
import { type ActiveNodeMessage, codec } from '../messages.js';

export interface ActiveNodeOptions<Request, Reply> extends NodeOptions {
  protocol: PathProtocol<Request, Reply>;
  /** Which neighbour leads to `server`. It is asked for each request, so routes may change. Default: go directly. */
  nextHop?: (server: NodeId) => NodeId;
  /** Makes this node a server's: it is given the requests for this node's id that no cache answered. */
  serve?: (request: Request) => Reply | Promise<Reply>;
  /** How far replies spread. Default 'adaptive'. With `spread: 0` the node only relays. */
  tuning?: Tuning;
  /**
   * 'strict', the default, removes every copy before the server gets an update. 'eventual' does so afterwards and does
   * not wait. The setting of a server's node holds for all copies of that server's replies.
   * Strict updates also wait until the server's node is `leaseMs` old, in case an earlier run of it left copies.
   */
  freshness?: 'strict' | 'eventual';
  /** How long the keys of an update with an unknown outcome stay uncached. Default: `timeoutMs`. */
  doubtMs?: number;
  /** Default 10,000. Also bounds the statistics of adaptive tuning. */
  maxEntries?: number;
  /** Default 64 MiB. */
  maxBytes?: number;
}

export interface ActiveNode<Request, Reply> extends Service, EventEmitter<NodeEvents> {
  /** Resolves to the reply of the server at the node `server`, or to a copy of it from a node on the way. */
  request(server: NodeId, request: Request, options?: Abortable): Promise<Reply>;
  /** Drops all copies of a key or subtree of this node's own server. Call it after changing the server by another way. */
  invalidate(key: KeyScope, options?: Abortable): Promise<void>;
  stats(): ActiveNodeStats;
}

const OPTIONS = ['protocol', 'nextHop', 'serve', 'tuning', 'freshness', 'doubtMs', 'maxEntries', 'maxBytes'];

/** Starts a node that relays requests toward their servers, and caches replies on the way back. */
export function createActiveNode<Request, Reply>(
  options: ActiveNodeOptions<Request, Reply>,
): ActiveNode<Request, Reply> {
  checkOptions('createActiveNode', options, [...NODE_OPTIONS, ...OPTIONS]);
  return new ActiveNodeService(options);
}

class ActiveNodeService<Request, Reply> extends NodeService<NodeEvents> implements ActiveNode<Request, Reply> {
  readonly #machine: ActiveNodeCache<Request, Reply>;
  readonly #driver: Driver<ActiveNodeMessage, ActiveNodeCommand<Request, Reply>, ServeOutput<Request>>;

  constructor(options: ActiveNodeOptions<Request, Reply>) {
    super();
    const settings = nodeSettings(options);
    const serve = ifGiven(options.serve, (value) => checkFunction('serve', value));
    this.#machine = new ActiveNodeCache({
      id: settings.id,
      protocol: checkProtocol(options.protocol),
      startedAt: settings.clock.now(),
      leaseMs: settings.leaseMs,
      timeoutMs: settings.timeoutMs,
      hasServer: serve !== undefined,
      nextHop: ifGiven(options.nextHop, (value) => checkFunction('nextHop', value)),
      tuning: ifGiven(options.tuning, checkTuning),
      freshness: ifGiven(options.freshness, (value) => checkChoice('freshness', value, ['strict', 'eventual'])),
      doubtMs: ifGiven(options.doubtMs, (value) => checkNumber('doubtMs', value, 0)),
      maxEntries: ifGiven(options.maxEntries, (value) => checkInteger('maxEntries', value, 1)),
      maxBytes: ifGiven(options.maxBytes, (value) => checkInteger('maxBytes', value, 1)),
    });
    this.#driver = legacyDriver<ActiveNodeMessage, ActiveNodeCommand<Request, Reply>, ServeOutput<Request>>({
      settings,
      kind: 'active-node',
      codec,
      machine: this.#machine,
      events: commonEvents(this),
      perform: (output) => serve && this.#serve(serve, output),
    });
  }

  async request(server: NodeId, request: Request, options: Abortable = {}): Promise<Reply> {
    checkNodeId('server', server);
    checkOptions('request', options, ['signal']);
    return this.#driver.legacyCall(options, (call) => ({ type: 'request', call, server, request }));
  }

  async invalidate(key: KeyScope, options: Abortable = {}): Promise<void> {
    const scope = checkScope('key', key);
    checkOptions('invalidate', options, ['signal']);
    return this.#driver.legacyCall(options, (call) => ({ type: 'invalidate', call, scope }));
  }

  stats(): ActiveNodeStats {
    return this.#machine.stats();
  }

  protected async shutDown(): Promise<void> {
    this.#driver.input({ type: 'close' });
    this.#driver.close();
  }

  #serve(serve: (request: Request) => Reply | Promise<Reply>, { job, request }: ServeOutput<Request>): void {
    new Promise<Reply>((resolve) => resolve(serve(request))).then(
      (reply) => this.#driver.input({ type: 'served', job, reply }),
      (error) => this.#driver.input({ type: 'serve-failed', job, error }),
    );
  }
}

function ifGiven<T, Checked>(value: T | undefined, check: (value: T) => Checked): Checked | undefined {
  return value === undefined ? undefined : check(value);
}

function checkProtocol<Request, Reply>(protocol: PathProtocol<Request, Reply>): PathProtocol<Request, Reply> {
  checkMethods('protocol', protocol, ['reads', 'changes', 'lifetimeMs']);
  for (const method of ['outcome', 'dependsOn', 'adapt'] as const) {
    if (protocol[method] !== undefined) checkFunction(`protocol.${method}`, protocol[method]);
  }
  return protocol;
}

function checkTuning(tuning: Tuning): Tuning {
  if (tuning === 'adaptive') return tuning;
  if (typeof tuning !== 'object') throw invalid('tuning', '"adaptive" or { hitsToSpread, spread }', tuning);
  checkOptions('tuning', tuning, ['hitsToSpread', 'spread']);
  return {
    hitsToSpread: checkInteger('tuning.hitsToSpread', tuning.hitsToSpread, 0),
    spread: checkInteger('tuning.spread', tuning.spread, 0),
  };
}
