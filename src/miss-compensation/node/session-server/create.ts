import type { EventEmitter } from 'eventemitter3';
import type { NodeOptions, Service } from '../../../core/adapters.js';
import { checkOptions } from '../../../core/arguments.js';
import { type Driver, legacyDriver } from '../../../runtime/driver.js';
import { commonEvents, NodeService } from '../../../runtime/legacy-node.js';
import type { NodeEvents } from '../../../runtime/node-events.js';
import { NODE_OPTIONS, nodeSettings } from '../../../runtime/node-settings.js';
import { SessionServer } from '../../machine/session-server/machine.js';
import { codec, type SessionMessage } from '../../messages.js';

/** A running session server. */
export interface SessionService extends Service, EventEmitter<NodeEvents> {
  stats(): { members: number };
}

class SessionServerNode extends NodeService<NodeEvents> implements SessionService {
  readonly #machine = new SessionServer();
  readonly #driver: Driver<SessionMessage, never, never>;

  constructor(options: NodeOptions) {
    super();
    this.#driver = legacyDriver<SessionMessage, never, never>({
      settings: nodeSettings(options),
      kind: 'session-server',
      codec,
      machine: this.#machine,
      events: commonEvents(this),
      perform: () => undefined,
    });
  }

  stats(): { members: number } {
    return { members: this.#machine.members };
  }

  protected override async shutDown(): Promise<void> {
    this.#driver.close();
  }
}

/** Starts the meeting point of a group of offline caches. It may share its transport with one of them. */
export function createSessionServer(options: NodeOptions): SessionService {
  checkOptions('createSessionServer', options, NODE_OPTIONS);
  return new SessionServerNode(options);
}
