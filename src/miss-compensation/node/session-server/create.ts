import type { NodeOptions } from '../../../core/adapters.js';
import { checkOptions } from '../../../core/arguments.js';
import { assertNever } from '../../../core/assert.js';
import { NodeService } from '../../../runtime/node.js';
import type { NodeEvents } from '../../../runtime/node-events.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type { SessionService } from '../../api.js';
import { SessionServer } from '../../machine/session-server/machine.js';
import { codec, type SessionMessage } from '../../messages.js';

interface SessionServerProtocol {
  message: SessionMessage;
  command: never;
  effect: never;
  results: object;
}

class SessionServerNode extends NodeService<NodeEvents, SessionServerProtocol> implements SessionService {
  readonly #machine: SessionServer;

  constructor(settings: NodeSettings) {
    const machine = new SessionServer();
    super({ settings, codec, machine });
    this.#machine = machine;
    this.start();
  }

  stats(): { members: number } {
    return { members: this.#machine.members };
  }

  protected override perform(effect: never): void {
    assertNever(effect, 'effect of SessionServer');
  }

  protected override async shutDown(): Promise<void> {
    this.driver.close();
  }
}

/** Starts the meeting point of a group of offline caches. It may share its transport with one of them. */
export function createSessionServer(options: NodeOptions): SessionService {
  checkOptions('createSessionServer', options, NODE_OPTIONS);
  return new SessionServerNode(nodeSettings(options));
}
