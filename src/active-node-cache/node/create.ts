import type { Abortable, NodeId } from '../../core/adapters.js';
import { checkCallOptions } from '../../core/arguments.js';
import { checkNodeId } from '../../core/settings.js';
import { NodeService } from '../../runtime/node.js';
import type { NodeEvents } from '../../runtime/node-events.js';
import type { ActiveNode, ActiveNodeOptions } from '../api.js';
import { checkScope } from '../machine/checked-protocol.js';
import type { ActiveNodeCommand } from '../machine/inputs.js';
import { ActiveNodeCache, type ActiveNodeStats } from '../machine/machine.js';
import type { ActiveNodeResults, ServeOutput } from '../machine/outputs.js';
import type { KeyScope } from '../machine/path-protocol.js';
import { type ActiveNodeMessage, codec } from '../messages.js';
import { splitOptions } from './options.js';

interface ActiveNodeTypes<Request, Reply> {
  message: ActiveNodeMessage;
  command: ActiveNodeCommand<Request, Reply>;
  effect: ServeOutput<Request>;
  results: ActiveNodeResults<Reply>;
}

/** Starts a node that relays requests toward their servers, and caches replies on the way back. */
export function createActiveNode<Request, Reply>(
  options: ActiveNodeOptions<Request, Reply>,
): ActiveNode<Request, Reply> {
  return new ActiveNodeService(options);
}

class ActiveNodeService<Request, Reply>
  extends NodeService<NodeEvents, ActiveNodeTypes<Request, Reply>>
  implements ActiveNode<Request, Reply>
{
  readonly #machine: ActiveNodeCache<Request, Reply>;
  readonly #serve: ActiveNodeOptions<Request, Reply>['serve'];

  constructor(options: ActiveNodeOptions<Request, Reply>) {
    const { settings, machineSettings, serve } = splitOptions(options);
    const machine = new ActiveNodeCache<Request, Reply>({
      ...machineSettings,
      runFor: (call, work) => this.driver.runFor(call, work),
    });
    super({ settings, codec, machine });
    this.#machine = machine;
    this.#serve = serve;
    this.start();
  }

  async request(server: NodeId, request: Request, options?: Abortable): Promise<Reply> {
    checkNodeId('server', server);
    checkCallOptions('request', options);
    return this.call(options, (call) => ({ type: 'request', call, server, request }));
  }

  async invalidate(key: KeyScope, options?: Abortable): Promise<void> {
    const scope = checkScope('key', key);
    checkCallOptions('invalidate', options);
    return this.call(options, (call) => ({ type: 'invalidate', call, scope }));
  }

  stats(): ActiveNodeStats {
    return this.#machine.stats();
  }

  /** `serve` is the machine's only task. It needs no watchdog, since the machine times each request itself. */
  protected perform({ job, request }: ServeOutput<Request>): void {
    const serve = this.#serve;
    if (!serve) return;
    new Promise<Reply>((resolve) => resolve(serve(request))).then(
      (reply) => this.driver.input({ type: 'served', job, reply }),
      (error) => this.driver.input({ type: 'serve-failed', job, error }),
    );
  }

  protected async shutDown(): Promise<void> {
    this.driver.input({ type: 'close' });
    this.driver.close();
  }
}
